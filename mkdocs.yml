site_name: doe-rl
site_description: Design material tests, run them, and calibrate the model.
use_directory_urls: false # so that the built site opens from a folder

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            heading_level: 3
            docstring_style: null
            members: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - Tutorial: tutorial.md
      - concepts.md
  - How to:
      - how-to/choose-the-next-specimen.md
      - how-to/design-a-test.md
      - how-to/plan-several-specimens.md
      - how-to/choose-sampling-times.md
      - how-to/plan-hot-tests.md
      - how-to/connect-my-rig.md
      - how-to/calibrate-tensile-tests.md
      - how-to/fit-other-noise.md
      - how-to/predict-and-validate.md
      - how-to/export-a-card.md
      - how-to/compose-a-metal.md
      - how-to/bring-my-model.md
      - how-to/use-a-umat.md
      - how-to/bring-my-algorithm.md
  - Reference:
      - reference/commands.md
      - reference/experiments.md
      - reference/lab-files.md
      - reference/output.md
      - reference/calibration.md
      - reference/design.md
      - reference/one-reading.md
      - reference/benchmarking.md
      - reference/training.md
      - reference/environments.md
      - reference/rig.md
      - reference/own-models.md
      - reference/umat.md
      - reference/export.md
      - reference/metals.md
      - reference/flow.md
      - reference/rubber.md
      - reference/hydration.md
      - reference/fracture.md
      - reference/uncertainty.md
      - reference/neural.md
      - reference/clusters.md
      - reference/python.md
  - Methods:
      - Calibration: methods/calibration.md
      - Fixed tests: methods/design.md
      - One reading for each specimen: methods/one-reading.md
      - The agent: methods/agent.md
      - Trackers: methods/trackers.md
      - Plasticity: methods/plasticity.md
      - Neural methods: methods/neural.md
  - Results:
      - How they are measured: results/index.md
      - Lab files: results/lab-files.md
      - Calibration: results/calibration.md
      - Designed tests: results/design.md
      - The next specimen: results/one-reading.md
      - The agent: results/agent.md
      - Trackers: results/trackers.md
      - The rig: results/rig.md
      - Own models: results/own-models.md
      - Solver cards: results/cards.md
      - The tutorial's heater: results/heater.md
      - Metals: results/metals.md
      - Flow stress: results/flow.md
      - Rubber: results/rubber.md
      - Hydration: results/hydration.md
      - Fracture: results/fracture.md
      - Sensitivity and intervals: results/uncertainty.md
      - Neural methods: results/neural.md
      - Speed and memory: results/speed.md
  - About:
      - sources.md
      - architecture.md
