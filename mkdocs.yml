site_name: jaxmeta
site_description: A differentiable simulator for spatial ecology
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]
exclude_docs: "*.py*"
hooks: [docs/hooks.py]
extra:
  polyfills: [iframe-worker.js]
markdown_extensions:
  - tables
  - toc
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - offline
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
      - persistence.md
      - cycles.md
      - synchrony.md
      - what-matters.md
      - fitting.md
      - changing.md
  - Models and data:
      - models.md
      - discrete-time.md
      - landscapes.md
      - files.md
      - maps.md
  - Tools:
      - plots.md
      - sweeps.md
      - command-line.md
  - Notebooks:
      - The paradox of enrichment: notebooks/hauzy_enrichment.md
      - Flows of nutrient: notebooks/marleau_nutrient_flow.md
      - Dispersal and diversity: notebooks/haegeman_diversity.md
      - Lonely links: notebooks/artzy_persistence.md
      - A grazed pasture: notebooks/your_own_model.md
      - Ponds from a spreadsheet: notebooks/your_own_landscape.md
      - The risk of cycles: notebooks/inference.md
  - Methods:
      - methods.md
      - continuation.md
      - large-networks.md
      - environments.md
      - inference.md
  - Reference:
      - glossary.md
      - papers.md
      - benchmarks.md
      - architecture.md
      - api.md
