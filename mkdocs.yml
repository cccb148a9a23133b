site_name: compartmental
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/blocks.md
      - guides/composing.md
      - guides/delays.md
      - guides/strains-and-immunity.md
      - guides/diagrams.md
      - guides/reports.md
      - guides/equations.md
      - guides/interventions.md
      - guides/contacts.md
      - guides/analysis.md
      - guides/starting-points.md
      - guides/seasons.md
      - guides/sweeps.md
      - guides/optimising.md
      - guides/dates.md
      - guides/fitting.md
      - guides/posteriors.md
      - guides/surveillance.md
      - guides/stochastic.md
      - guides/sbml.md
      - guides/command-line.md
      - subclassing.md
  - Models:
      - models/sporogony.md
      - models/midgut.md
      - models/parasite_cycle.md
      - models/gonotrophic.md
      - models/transmission_blocking.md
      - models/immune_malaria.md
      - models/textbook.md
  - About:
      - methods.md
      - benchmark.md
      - reference.md
      - architecture.md
