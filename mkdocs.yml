site_name: jidad
site_description: Adaptive Bayesian experimental design from a simulator, in JAX
use_directory_urls: false  # so that site/index.html opens with no server

nav:
  - Home: index.md
  - Concepts: concepts.md
  - Tutorials:
      - notebooks/1-first-policy.md
      - notebooks/2-composing-bounds.md
      - notebooks/3-your-own-simulator.md
      - notebooks/4-an-epidemic.md
      - notebooks/5-a-plain-python-simulator.md
      - notebooks/6-rival-theories.md
      - notebooks/7-a-long-experiment.md
      - notebooks/8-three-plates.md
  - Describe your problem:
      - Your own model: own-model.md
      - Black boxes: black-boxes.md
      - Design spaces: design-spaces.md
      - What do you want to learn?: questions.md
      - Plates, awaited results and budgets: stages.md
  - Train and judge a policy:
      - Planning a study: planning.md
      - Methods and budgets: methods.md
      - Beliefs, and which policy is kept: beliefs.md
      - Evaluation and posteriors: evaluation.md
      - What combines with what: combinations.md
      - Scaling: scaling.md
  - Use a policy:
      - Running an experiment: experiment.md
      - Exporting a policy: export.md
  - Extend jidad:
      - Composing: composing.md
      - The recipes: recipes.md
      - Architecture: architecture.md
  - Look up:
      - Results: results.md
      - Checks of the answers: checks.md
      - Timings: timings.md
      - The paper's tables: paper.md
      - Names and commands: reference.md
      - File formats: formats.md
      - Python API: api.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, notebooks, src]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: ["docs/hooks.py:Examples"]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
