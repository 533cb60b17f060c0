site_name: torchcp
site_description: Pairwise constraint propagation for PyTorch
strict: true
use_directory_urls: false # The built pages then open from a folder, without a server.
exclude_docs: hooks/
watch: [README.md, torchcp]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Nothing is fetched from another host.
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [site.css]
hooks: [docs/hooks/pages.py, docs/hooks/formulas.py]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_", "!^(edges|entries|per_row|shifted)$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - In PyTorch:
      - training.md
      - api.md
      - method.md
      - data.md
      - scale.md
  - Clustering and search:
      - clustering.md
      - active.md
      - retrieval.md
      - benchmark.md
      - encoders.md
  - Without code:
      - walkthrough.md
      - review.md
      - cli.md
      - files.md
  - Results:
      - results.md
      - results-training.md
      - results-clustering.md
      - results-active.md
      - results-retrieval.md
  - API reference:
      - reference/torchcp.md
      - reference/torchcp.tasks.md
      - reference/torchcp.data.md
      - reference/torchcp.data.readers.md
      - reference/torchcp.encoders.md
      - reference/torchcp.report.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - code.md
