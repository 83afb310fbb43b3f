site_name: eqdsl
docs_dir: ..
site_dir: ../../build/site
exclude_docs: /site/
use_directory_urls: false  # so that the pages open from a folder, without a server
hooks: [hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            separate_signature: true
            filters: ["!^_"]

nav:
  - index.md
  - Learn: [tutorial.md, walkthrough.md]
  - Write models: [language.md, functions.md, tables.md, library.md, fluids.md, editors.md]
  - Run them: [commands.md, python.md, api.md, data-files.md, steady-states.md, derivatives.md, sweeps.md, design.md, fitting.md, export.md]
  - Evidence: [humidifier.md, fuel-cell-system.md, validation.md, modelica-library.md, performance.md]
  - Inside: [numerics.md, index-reduction.md, architecture.md, contributing.md]
