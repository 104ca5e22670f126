site_name: torch_structprior
site_description: Gaussian priors over structured tensors, for PyTorch and GPyTorch
docs_dir: build/docs # which docs/gather.py fills
use_directory_urls: false
extra_css: [site.css]

theme:
  font: false # or every page would fetch fonts from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warnings: false} # one entry may describe several arguments

nav:
  - Home: index.md
  - Start from your problem: start.md
  - Problems:
      - completion.md
      - sums.md
      - counts.md
      - images-and-series.md
      - tables.md
      - bounds.md
      - classification.md
      - command-line.md
      - running-the-classifier.md
  - Other libraries:
      - gpytorch.md
      - scikit-learn.md
      - pyro.md
      - data-frames.md
  - Concepts:
      - structures.md
      - priors.md
      - inverse-problems.md
      - learning.md
      - solvers.md
  - Reference:
      - Names at a glance: api.md
      - API reference: reference.md
      - limits.md
      - upgrading.md
      - benchmarks.md
      - paper.md
      - architecture.md
