# .ci/site adds the pages that are not in docs/, and puts the checkout's path in place of its name in capitals.
site_name: mmdp-gym
theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
nav:
  - Start:
      - index.md
      - tutorial.md
      - concepts.md
  - Planning:
      - planners.md
      - preallocation.md
      - day-after-day.md
      - calibration.md
      - street.md
      - sessions.md
      - own-problem.md
  - Environments and learning:
      - domains.md
      - environments.md
      - rl.md
      - baselines.md
  - Experiments:
      - comparing.md
      - sweeps.md
      - benchmarks.md
      - reproduction.md
  - Reference:
      - cli.md
      - file-formats.md
      - upgrading.md
      - mmdp_gym.md
      - mmdp_gym.envs.md
      - mmdp_gym.planners.md
      - mmdp_gym.files.md
      - mmdp_gym.rl.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - offline
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [CHECKOUT]
          options:
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
