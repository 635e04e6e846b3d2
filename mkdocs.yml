site_name: vms_fenicsx
strict: true
use_directory_urls: false  # So that site/index.html opens without a server.
extra_css: [site.css]
hooks: [scripts/site_home.py]

nav:
  - Start here: [index.md, install.md, tutorial.md, gallery.md, choosing.md]
  - Guides: [heat.md, solute.md, time.md, nonlinear.md, accuracy.md, toolkit.md]
  - Reference:
      - case-files.md
      - command-line.md
      - interface.md
      - reference.md
      - meshes.md
      - fields.md
      - results.md
      - pictures.md
      - warnings.md
      - method.md
      - limits.md
      - architecture.md
  - Measurements: [performance.md, high-peclet.md, paper.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would load from the network.
  navigation_depth: 3

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
