site_name: subcure-spark
site_description: How few rows does a causal claim rest on?
use_directory_urls: false  # so that the pages also open as files

docs_dir: build/manual  # docs/site/gather.py fills it

nav:
  - Start:
      - Overview: index.md
      - guides/verdict.md
      - changelog.md
  - Guides:
      - A nightly gate for experiments: guides/experiment.md
      - guides/paper.md
      - Any other analysis: guides/functions.md
      - guides/trial.md
      - guides/cluster.md
  - Reference: [options.md, models.md, repairs.md, input.md, results.md, support.md, limits.md, api.md]
  - Changing the code:
      - The design: [architecture.md, extending.md, development.md, formats.md, rules.md]
      - The methods: [methods.md, proofs.md, accuracy.md, paper.md]
      - Measurements: [performance.md, quality.md, studies.md, experiments.md]

theme:
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site/manual.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - formulas:Formulas

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: table
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            extensions: [docs/site/declarations.py]
