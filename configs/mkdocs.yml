# mkdocs build -f configs/mkdocs.yml
site_name: rtdjax
docs_dir: ../docs
site_dir: ../results/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - walk-through.md
  - gallery.md
  - files.md
  - models.md
  - fitting.md
  - uncertainty.md
  - field.md
  - equations.md
  - discovery.md
  - varying-flow.md
  - batches.md
  - results.md
  - papers.md
  - benchmarks.md
  - numerics.md
  - api.md
