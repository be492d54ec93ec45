site_name: Gimmel
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - glossary.md
  - Hedging:
      - reference/compare-strategies.md
      - reference/programmes.md
      - reference/your-strategy.md
      - reference/optimise.md
      - reference/stress.md
      - reference/effectiveness.md
      - reference/statutory.md
      - reference/gaap.md
  - Inputs:
      - reference/contracts.md
      - reference/books.md
      - reference/mortality.md
      - reference/markets.md
      - reference/indices.md
      - reference/real-world.md
      - reference/your-data.md
      - reference/surface.md
      - reference/calibration.md
  - Values and checks:
      - reference/valuation.md
      - reference/two-year-example.md
      - reference/methods.md
      - reference/validation.md
      - reference/limits.md
  - Look-up:
      - reference/study-reference.md
      - reference/python.md
      - reference/outputs.md
      - reference/scale.md
      - speed.md
      - architecture.md
site_dir: build/site
