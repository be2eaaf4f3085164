site_name: jqn
theme: readthedocs
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            docstring_options: {warn_unknown_params: false}
nav:
  - index.md
  - tutorial.md
  - methods.md
  - options.md
  - fitting.md
  - large-fits.md
  - intervals.md
  - constraints.md
  - equations.md
  - recipes.md
  - batches.md
  - derivatives.md
  - scaling.md
  - saving.md
  - migrating.md
  - benchmarks.md
  - reference.md
  - architecture.md
