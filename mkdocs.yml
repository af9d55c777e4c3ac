site_name: jaxcredit
site_description: Credit-risk inference in Python and JAX
strict: true
hooks: [manual/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site is read from a folder, with no network. So it takes nothing from elsewhere.
theme:
  name: material
  font: false
  palette: {primary: custom, accent: custom}
  icon: {logo: material/chart-bell-curve}
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight, toc.follow]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false  # it does not read the arguments of __new__
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/capital.md
      - tutorials/pricing.md
      - tutorials/sectors.md
      - tutorials/bonds.md
      - tutorials/tape.md
      - tutorials/cycle.md
      - tutorials/records.md
      - tutorials/stress.md
      - tutorials/provision.md
      - tutorials/lgd.md
      - tutorials/own-model.md
  - How-to:
      - how-to/job.md
      - how-to/init.md
      - how-to/files.md
      - how-to/tapes.md
      - how-to/books.md
      - how-to/horizons.md
      - how-to/sectors.md
      - how-to/bonds.md
      - how-to/provisions.md
      - how-to/report.md
      - how-to/frailty.md
      - how-to/drivers.md
      - how-to/stress.md
      - how-to/forecasts.md
      - how-to/posterior.md
      - how-to/hazard.md
      - how-to/validate.md
      - how-to/nowcast.md
      - how-to/migration.md
      - how-to/downturn.md
      - how-to/recovery.md
      - how-to/cure.md
      - how-to/allocation.md
      - how-to/python.md
      - how-to/state-space.md
      - how-to/derivatives.md
      - how-to/scaling.md
      - how-to/upgrading.md
  - Methods:
      - methods/loss.md
      - methods/tail.md
      - methods/provisions.md
      - methods/sectors.md
      - methods/frailty.md
      - methods/stress.md
      - methods/posterior.md
      - methods/hazard.md
      - methods/nowcast.md
      - methods/migration.md
      - methods/downturn.md
      - methods/recovery.md
      - methods/cure.md
      - methods/allocation.md
      - methods/kernels.md
      - methods/state-space.md
      - methods/papers.md
      - methods/validation.md
      - methods/performance.md
  - Reference:
      - reference/glossary.md
      - reference/inputs.md
      - reference/job-file.md
      - reference/commands.md
      - reference/outputs.md
      - reference/warnings.md
      - reference/python.md
      - reference/kernels.md
      - development.md
