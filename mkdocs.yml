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
  - Models and data:
      - models.md
      - files.md
      - maps.md
      - environments.md
  - Analyses:
      - analyses.md
      - continuation.md
      - large-networks.md
      - inference.md
      - plots.md
  - At scale:
      - sweeps.md
      - command-line.md
      - benchmarks.md
  - Reference:
      - papers.md
      - architecture.md
      - api.md
