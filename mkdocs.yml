site_name: jaxlat
site_description: Price whole arrays of options with JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
strict: true
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, toc: {permalink: true, toc_depth: 3}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            show_if_no_docstring: true
            separate_signature: true
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [tools/documented_members.py]
nav:
  - index.md
  - tutorial.md
  - Pricing:
      - contracts.md
      - models.md
      - heston.md
      - barriers.md
      - digitals.md
      - asian-lookback.md
      - two-assets.md
      - time.md
  - Risk and calibration:
      - greeks.md
      - scenarios.md
      - calibration.md
  - Files:
      - command-line.md
      - files.md
      - risk.md
  - Methods:
      - choosing-a-solver.md
      - lattice.md
      - equations.md
      - american-methods.md
      - barrier-methods.md
      - papers.md
  - Speed:
      - performance.md
      - scaling.md
  - More:
      - from-quantlib.md
      - extending.md
      - architecture.md
      - glossary.md
      - reference.md
