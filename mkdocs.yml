site_name: bregman_jax
theme:
  name: material
  font: false
  # With the contents in the left column, lines of code fit the page.
  features: [content.code.copy, navigation.sections, toc.follow, toc.integrate]
hooks: [docs/tools/front_page.py]
exclude_docs: tools/
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - Start:
      - getting-started.md
      - choosing.md
  - Guides:
      - penalties.md
      - scales.md
      - selection.md
      - imaging.md
      - models.md
      - long-runs.md
      - kernels.md
      - extending.md
  - Reference:
      - warnings.md
      - reference.md
      - mathematics.md
      - benchmarks.md
      - contributing.md
