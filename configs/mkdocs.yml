# mkdocs build -f configs/mkdocs.yml
site_name: rtdjax
docs_dir: ../docs
site_dir: ../results/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - walk-through.md
  - page.md
  - gallery.md
  - gallery-plants.md
  - gallery-reactions.md
  - files.md
  - models.md
  - fitting.md
  - uncertainty.md
  - field.md
  - equations.md
  - reactions.md
  - plants.md
  - discovery.md
  - varying-flow.md
  - batches.md
  - results.md
  - papers.md
  - benchmarks.md
  - numerics.md
  - api.md
