# `make docs` builds the site into site/. It asks the network for nothing, and opens from the disk too.
site_name: lightning-mfg
site_description: A solver for mean-field games, on PyTorch Lightning
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  hooks/
  __pycache__/
  gallery/run.py
  gallery/results.json

nav:
  - Start:
      - Overview and install: index.md
      - Tutorial: tutorial.md
      - The mathematics: mathematics.md
  - Stating a game:
      - own-game.md
      - extended.md
      - common-noise.md
      - planner.md
  - Using a result:
      - solution.md
      - convergence.md
      - report.md
      - grid.md
      - calibration.md
  - Running:
      - running.md
      - tolerance.md
      - settings.md
      - lightning.md
      - gpu.md
      - clusters.md
  - Gallery:
      - gallery/index.md
      - Linear-quadratic games:
          - gallery/lq1.md
          - gallery/lq2.md
          - gallery/lq3.md
          - gallery/two_populations.md
      - Finance:
          - gallery/optimal_execution.md
          - gallery/systemic_risk.md
          - gallery/portfolios.md
      - Economics:
          - gallery/aiyagari.md
          - gallery/krusell_smith.md
          - gallery/cournot.md
      - Crowds and traffic:
          - gallery/target_tracking.md
          - gallery/barrier.md
          - gallery/crowd_motion.md
          - gallery/evacuation.md
          - gallery/ring_road.md
      - Collective behaviour:
          - gallery/kuramoto.md
          - gallery/flocking.md
          - gallery/epidemic.md
  - How it works, and how well:
      - method.md
      - extended-method.md
      - benchmarks.md
      - speed.md
      - architecture.md
  - Reference: reference.md

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: indigo
  features:
    - navigation.tabs
    - navigation.sections
    - navigation.footer
    - content.code.copy
    - search.highlight

extra_css:
  - assets/site.css

extra:
  generator: false
  polyfills:
    - assets/iframe-worker.js  # Without a file of this name, the offline plugin fetches one.

hooks:
  - docs/hooks/gallery.py
  - docs/hooks/formulas.py

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/defaults.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_symbol_type_heading: true
            show_source: false
            show_bases: false
            members_order: source
            group_by_category: false
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            docstring_options:
              warn_missing_types: false

markdown_extensions:
  - admonition
  - attr_list
  - md_in_html
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
