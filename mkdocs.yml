site_name: trjax
site_description: Trust-region solvers for JAX that compile, batch and differentiate

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.sections

nav:
  - Overview: index.md
  - Guide:
      - methods.md
      - stopping.md
      - constraints.md
      - least-squares.md
      - errors.md
      - roots.md
      - manifolds.md
      - sparse.md
      - subproblems.md
      - derivatives.md
      - training.md
      - devices.md
      - migrating.md
      - extending.md
  - Reference:
      - architecture.md
      - algorithms.md
      - limits.md
      - api.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/cutest.md
      - benchmarks/applications.md
      - benchmarks/training.md
      - benchmarks/kernels.md
      - benchmarks/papers.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
