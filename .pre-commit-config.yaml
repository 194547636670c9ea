# The tools come from the environment that `make lint` installs, so they are the ones that CI uses.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, jupyter]
      - id: pyright
        name: pyright
        entry: .venv/bin/pyright --pythonpath .venv/bin/python
        language: system
        files: ^jaxmeta/
        pass_filenames: false
