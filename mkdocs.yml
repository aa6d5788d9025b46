# The manual as a site. `tox -e docs` builds it, and `tox -e docs -- serve` shows it.
site_name: streamsketch
site_dir: build/site
strict: true
use_directory_urls: false
watch: [README.md, streamsketch, website]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - tutorial.md
  - recipes.md
  - choosing.md
  - Data in and out:
      - inputs.md
      - files.md
      - preprocessing.md
      - scoring.md
      - cli.md
      - format.md
  - Many streams:
      - scale.md
      - groups.md
      - online.md
  - What to expect:
      - guarantees.md
      - performance.md
  - Reference:
      - Index: api.md
      - reference/sketches.md
      - reference/pca.md
      - reference/products.md
      - reference/models.md
      - reference/groups.md
      - reference/preprocessing.md
      - reference/integrations.md
      - reference/errors.md
  - architecture.md

theme:
  name: material
  font: false  # its fonts would come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra:
  generator: false
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that a Git host gives, so that one link serves in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks:
  - website/outside.py
  - website/inventory.py

plugins:
  - search:
      separator: '[\s\-.,:()=]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [website/public.py]
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: public
            group_by_category: false
            members_order: [__all__, source]
            merge_init_into_class: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
