# Each target creates the environment and installs what it needs. To choose the interpreter, set
# PYTHON, with a VENV of its own: make test PYTHON=python3.11 VENV=.venv-3.11
VENV ?= .venv
PYTHON ?=
# Further arguments for pytest, such as a folder.
TESTS ?=
# Further requirements for pip, such as exact versions.
PINS ?=
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench
.PRECIOUS: $(VENV)/.installed-%

demo: $(VENV)/.installed
	$(BIN)/jaxmeta demo --force

# There is a worker on each core, so BLAS threads would only wait for each other.
test: $(VENV)/.installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --max-worker-restart 0 --dist loadfile $(TESTS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	python="$(PYTHON)"; python="$${python:-$$(sh .ci/find-python)}" && "$$python" -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
