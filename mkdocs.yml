site_name: jaxsae
site_description: Small area estimation in JAX
strict: true
use_directory_urls: false  # so that the built site opens from a folder too
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - first-fit.md
      - rare-rate.md
      - redesign.md
      - own-estimator.md
  - Guides:
      - choosing-a-model.md
      - publishing.md
      - Models:
          - outcomes.md
          - time-series.md
          - related-areas.md
          - transforms.md
          - counts.md
          - variances.md
          - outliers.md
          - unit-level.md
          - bayes.md
      - Analyses:
          - diagnostics.md
          - mse.md
          - selection.md
          - discontinuities.md
          - plots.md
      - Research:
          - simulation.md
          - populations.md
          - clusters.md
          - own-methods.md
          - core.md
      - coming-from-r.md
      - upgrading.md
  - Reference:
      - API:
          - api-models.md
          - api-fits.md
          - api-analyses.md
          - api-surveys.md
          - api-research.md
          - api-files.md
          - api-plots.md
          - api-core.md
      - Data:
          - input.md
          - formulas.md
          - files.md
          - neighbours.md
          - study-files.md
          - saving.md
      - methods.md
      - what-works.md
      - cache.md
      - architecture.md
      - bibliography.md
  - Evidence:
      - validation.md
      - papers.md
      - real-data.md
      - choosing-an-mse.md
      - performance.md
