site_name: factorqp_jax
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Solve:
      - interface.md
      - mandates.md
      - plans.md
      - trading.md
      - statuses.md
      - derivatives.md
      - views.md
      - cvar.md
      - layers.md
  - Study:
      - estimators.md
      - sweeps.md
      - backtests.md
      - risk.md
      - training.md
  - Connect:
      - files.md
      - command.md
      - migrating.md
  - Understand:
      - method.md
      - architecture.md
      - benchmarks.md
  - reference.md
markdown_extensions:
  - tables
  - fenced_code
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            docstring_options:
              warnings: false
