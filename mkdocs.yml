site_name: optvb
site_description: Honest standard errors for randomized experiments
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Blocks and clusters: blocks-and-clusters.md
      - Networks: networks.md
      - Two-stage trials: two-stage.md
      - Switchbacks: switchbacks.md
      - Clustered networks: clustered-networks.md
      - Bipartite experiments: bipartite.md
      - Balancing designs: balancing.md
      - From a table to effects: effects.md
      - Planning: planning.md
      - Saved bounds: saved-bounds.md
      - Plots and tables: plots.md
      - Large experiments: scale.md
      - Coming from R: from-r.md
  - For methodologists:
      - Problems and bounds: bounds.md
      - Choosing an objective: objectives.md
      - Audits: audits.md
      - Atlas of standard errors: atlas.md
      - League table: league.md
      - Calibration: calibration.md
  - Mathematics:
      - Formulas and references: formulas.md
  - Reference:
      - Designs: designs.md
      - Exposures: exposures.md
      - Estimators: estimators.md
      - Command line: command-line.md
      - Files: files.md
      - Performance: performance.md
      - API: api.md
  - For developers:
      - Contributing: contributing.md
      - Inside the solvers: solvers.md
      - The saved format: saved-format.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            extensions: [docs/public.py]
            docstring_options: {warn_missing_types: false}
