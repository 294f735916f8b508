site_name: tpdate-dist
site_description: Reconstruct the tissue between spatial transcriptomics slices
site_dir: build/site
strict: true
# So that the pages open from a disk, without a server.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, tpdate_dist]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Get started:
      - Overview: index.md
      - Tutorial: tutorial.md
      - A worked example: example.md
  - Guides:
      - Read your slices: input.md
      - Align them: guides/alignment.md
      - Allow for growth: guides/growth.md
      - Score a fit: guides/scores.md
      - Predict slices and volumes: guides/predict.md
      - Cut and measure a tissue in 3D: guides/anatomy.md
      - Follow lineages: guides/lineage.md
      - Find driver genes: guides/drivers.md
      - Make a report and figures: guides/report.md
      - Choose η and λ: guides/sweeps.md
      - Compare methods: guides/compare.md
      - Learn how cells interact: guides/flows.md
      - Simulate slices: guides/simulate.md
      - Write a job file: guides/jobs.md
      - Run on a cluster: guides/clusters.md
      - Start a cluster: guides/starting-a-cluster.md
      - Track runs: guides/tracking.md
      - Resume after a fault: guides/resuming.md
  - Method:
      - Overview: method/overview.md
      - From the flow to a slice: method/slices.md
      - Lagrangians: method/lagrangians.md
      - The coupling solver: method/solver.md
      - Results: results.md
      - Performance: performance.md
  - Reference:
      - What is public: reference.md
      - Python: reference/python.md
      - Commands: reference/commands.md
      - Settings: reference/settings.md
      - Folders on disk: reference/run-format.md
      - Changelog: changelog.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md

theme:
  name: material
  font: false # A page fetches nothing from elsewhere.
  features: [navigation.tabs, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, so that one link serves in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/keywords.py]
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
