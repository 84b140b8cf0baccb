site_name: torch_turboamp
site_description: Training-free compressive image recovery as a batched PyTorch layer
use_directory_urls: false # so that the built site also opens from its files
watch: [README.md, torch_turboamp]
hooks: [scripts/docs_hooks.py]
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["scripts/docs_hooks.py:PlainDocstrings"]
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Getting started: start.md
  - Your instrument:
      - instruments/single-pixel.md
      - instruments/mri.md
      - instruments/non-cartesian.md
      - instruments/lensless.md
      - instruments/microscopy.md
      - instruments/ct.md
      - instruments/block-camera.md
      - instruments/snapshot.md
      - instruments/other.md
  - Using it:
      - The result: results.md
      - Your files: lab-files.md
      - scanner-files.md
      - command-line.md
      - operators.md
      - training.md
      - trained.md
      - networks.md
      - Extending: extending.md
      - terms.md
  - How it works:
      - algorithm.md
      - priors.md
      - kernels.md
  - Comparisons:
      - benchmarks.md
      - comparing.md
      - baselines.md
  - API reference:
      - reference/layer.md
      - reference/operators.md
      - reference/parts.md
      - reference/baselines.md
      - reference/tools.md
  - Project:
      - contributing.md
      - architecture.md
      - credits.md
