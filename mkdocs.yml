site_name: subcure-spark
site_description: How few rows does a causal claim rest on?
use_directory_urls: false  # so that the pages also open as files

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - changelog.md
  - Guides:
      - An online experiment: guides/experiment.md
      - An observational study: guides/observational.md
      - A staggered policy: guides/policy.md
      - A clinical trial: guides/trial.md
      - Any other analysis: guides/functions.md
      - guides/verdict.md
      - deployment.md
  - Reference:
      - The interface: [usage.md, api.md, input.md, support.md, limits.md, glossary.md]
      - Models: [models.md, formulas.md, lifts.md, metrics.md, families.md, weighting.md, staggered.md]
      - Deletions: [units.md, patterns.md, many.md]
      - Answers: [results.md, report.md, yardstick.md, bounds.md, accuracy.md, formats.md]
      - Measurements: [studies.md, performance.md]
  - Internals: [architecture.md, methods.md, proofs.md, paper.md, experiments.md, extending.md, development.md]

exclude_docs: |
  /site/*.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site/manual.css]
hooks: [docs/site/hooks.py]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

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
