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
  - Getting started: index.md
  - Families and categories: families.md
  - Choosing a penalty: penalties.md
  - Better minima: minima.md
  - Choosing a model: selection.md
  - Trusting the columns: trust.md
  - Predicting and saving: models.md
  - The command: command.md
  - Matrices and images: signals.md
  - The method: method.md
  - Rerunning the paper: paper.md
  - Differentiation: differentiation.md
  - Scaling: scaling.md
  - Benchmarks: benchmarks.md
  - Troubleshooting: troubleshooting.md
  - Coming from other packages: migrating.md
  - Your own loss or penalty: extending.md
  - API reference: api.md
  - Architecture: architecture.md
