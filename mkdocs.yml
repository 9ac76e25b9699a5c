site_name: sbi-semple
theme: readthedocs
nav:
  - Overview: index.md
  - tutorial.md
  - from-sbi.md
  - inputs.md
  - series.md
  - signals.md
  - trials.md
  - populations.md
  - models.md
  - simulators.md
  - diagnostics.md
  - method.md
  - tasks.md
  - benchmarks.md
  - file-format.md
  - api.md
  - contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., tasks]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warn_unknown_params: false
