site_name: pp-discrete-opf
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}  # some entries cover several arguments
            members_order: __all__
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tasks:
      - tables.md
      - options.md
      - outages.md
      - switching.md
      - rules.md
      - constraints.md
      - timeseries.md
      - schedules.md
      - hosting.md
      - troubleshooting.md
  - Background:
      - runopp.md
      - methods.md
      - benchmarks.md
      - architecture.md
  - api.md
