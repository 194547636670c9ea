site_name: jaxmeta
site_description: A differentiable simulator for spatial ecology
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]
exclude_docs: "*.py*"
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - Getting started:
      - first-study.md
      - own-model.md
      - coming-from.md
  - Questions:
      - environments.md
  - Models and data:
      - models.md
      - files.md
      - maps.md
  - Tools:
      - plots.md
      - sweeps.md
      - command-line.md
  - Methods:
      - methods.md
      - continuation.md
      - large-networks.md
      - inference.md
  - Reference:
      - papers.md
      - benchmarks.md
      - architecture.md
      - api.md
