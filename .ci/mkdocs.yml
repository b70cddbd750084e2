site_name: xsupcp
site_description: Supervised CP factorization (SupCP) for xarray
docs_dir: ../docs
site_dir: ../site

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            # Types are in the signatures, and a docstring may leave them out.
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - quickstart.md
  - Walk-throughs: [fluorescence.md, images.md, visits.md, fields.md, inference.md]
  - Guide: [data.md, covariates.md, noise.md, rank.md, prediction.md, diagnostics.md, scale.md, migrating.md, limits.md]
  - Reference: [api.md, model.md, format.md, benchmarks.md, paper.md]
  - contributing.md
