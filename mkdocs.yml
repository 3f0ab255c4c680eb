site_name: jaxdca
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
nav:
  - Tables:
      - index.md
      - tables.md
      - families.md
      - penalties.md
      - selection.md
      - trust.md
      - models.md
      - command.md
  - Batches and JAX programs:
      - batches.md
      - differentiation.md
      - constraints.md
      - signals.md
      - scaling.md
      - extending.md
  - Reference:
      - troubleshooting.md
      - migrating.md
      - api.md
  - Method and evidence:
      - method.md
      - paper.md
      - benchmarks.md
      - accuracy.md
