site_name: mirrorjax
site_description: Optimizers and certified solvers for weights on a simplex, in JAX.
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 72  # With ruff installed, a longer signature gets a line for each argument.
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            show_bases: false
            members_order: source
            filters: ["!^_"]

nav:
  - Start: index.md
  - Guide:
      - solvers.md
      - optimizers.md
      - constraints.md
      - calibration.md
      - games.md
      - entmax.md
      - jax.md
      - gpu.md
      - migrating.md
  - Mirror descent:
      - links.md
      - geometry.md
      - sweeps.md
      - benchmark.md
      - paper.md
  - Notebooks:
      - notebooks/1_tour.md
      - notebooks/2_learning_q.md
      - notebooks/3_portfolios.md
      - notebooks/4_flax_mixture.md
      - notebooks/5_kernel_coreset.md
      - notebooks/6_mixture_likelihood.md
      - notebooks/7_calibration.md
      - notebooks/8_games.md
      - notebooks/9_studies.md
      - notebooks/10_attention.md
      - notebooks/11_online_portfolio.md
  - Reference:
      - api.md
      - performance.md
      - races.md
      - bench.md
      - architecture.md
