site_name: timefuse
site_description: What predicts an outcome in a cohort, and at which ages that changes
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: ["docs/hooks.py:RuntimeDocstrings"]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]

nav:
  - Getting started: index.md
  - Worked studies:
      - Repeated visits with events: studies/repeated-visits.md
      - A status at each visit: studies/status.md
      - Competing endpoints: studies/competing-endpoints.md
      - Start–stop rows: studies/start-stop.md
      - Hospital records: studies/records.md
      - A trial in ADaM form: studies/adam.md
      - A stated exposure: studies/exposure.md
      - Wide omics: studies/omics.md
  - Reference:
      - Running an analysis: reference/running.md
      - Options: reference/options.md
      - Reading data: reference/reading.md
      - Outcomes: reference/outcomes.md
      - Checks: reference/checks.md
      - Findings: reference/findings.md
      - Exposures and associations: reference/exposure.md
      - The report: reference/report.md
      - The prediction model: reference/model.md
      - The Cox model: reference/cox.md
      - Choosing penalties: reference/penalties.md
      - Performance: reference/performance.md
      - Large data: reference/clusters.md
      - The model file: reference/model-file.md
      - Coming from R: reference/from-r.md
      - Python interface: reference/api.md
      - Upgrading: reference/upgrading.md
  - Methods:
      - Formulas and sources: methods.md
  - Measurements:
      - Real tables: measurements/real-tables.md
      - What checks each number: measurements/numbers.md
      - Findings: measurements/findings.md
      - Exposures: measurements/exposure.md
      - Risks: measurements/risks.md
      - Prediction: measurements/prediction.md
      - Scores and intervals: measurements/scores.md
      - Each device taken out: measurements/devices.md
      - Reading: measurements/reading.md
      - Large data: measurements/large-data.md
      - Speed: measurements/speed.md
  - Development:
      - Architecture: architecture.md
