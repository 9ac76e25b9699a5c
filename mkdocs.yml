site_name: sbi-semple
theme: readthedocs
nav:
  - Overview: index.md
  - Tutorials:
      - tutorial.md
      - programs.md
  - How-to:
      - predicting.md
      - validation.md
      - from-sbi.md
      - series.md
      - signals.md
      - trials.md
      - solvers.md
      - outliers.md
      - populations.md
      - models.md
      - simulators.md
      - tasks.md
  - Explanation:
      - method.md
      - benchmarks.md
      - contributing.md
  - Reference:
      - data.md
      - inputs.md
      - files.md
      - diagnostics.md
      - api.md
      - file-format.md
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
