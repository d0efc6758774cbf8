site_name: torch_minmax
use_directory_urls: false # so that site/index.html opens without a server
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - Guide:
      - index.md
      - choosing.md
      - converting.md
      - tensorboard.md
      - recipes.md
      - images.md
      - diagnosis.md
  - Reference:
      - interface.md
      - training-loops.md
      - api.md
      - results.md
      - theory.md
      - papers.md
  - Extras:
      - optimistic-soap.md
      - solve.md
      - matrix-games.md
  - development.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as GitHub does
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
