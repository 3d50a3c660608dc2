site_name: mppca_jax
site_description: Rare failure probabilities by adaptive importance sampling, in JAX
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette:
    primary: indigo
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Getting started: getting-started.md
      - Tutorial: tutorial.md
      - Which way in?: which-way.md
      - Gallery: gallery.md
  - Your model:
      - Inputs: inputs.md
      - Systems of parts: systems.md
      - Simulators in JAX: simulators.md
      - Black boxes: black-boxes.md
      - Costly simulators: costly.md
      - Closed loops and queues: processes.md
      - Recipes for other tools: recipes.md
  - Your answer:
      - Reading a result: results.md
      - My run is not ok: not-ok.md
      - Further questions: questions.md
  - More:
      - Experiments from a config: configs.md
      - Scaling out: scaling.md
      - On a GPU: gpu.md
      - Your own proposal or method: extending.md
  - Reference:
      - Public names and files: api.md
      - Running: reference/running.md
      - Inputs: reference/inputs.md
      - Methods and proposals: reference/methods.md
      - Analysis: reference/analysis.md
      - Problems and stepping: reference/problems.md
      - Glossary: glossary.md
      - Changelog: CHANGELOG.md
  - Background:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - The paper: comparison.md
      - Architecture: architecture.md
