# For Zensical, the successor of Material for MkDocs. `make docs` gathers the sources and runs it.
site_name: ndmapf
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false  # so that it opens without a server

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [docs/site.css]

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters:  # Members that only our own code uses.
              - "!^_"
              - "!^(batched_actor|controller|episode_statistics|from_scenario|of_rows|preferences|preprocessor|scores)$"
              - "!^(patience|shows_goals|snapshots|succeeded|takes_batches|training_mask|unchecked|under_a_shield|usual_on_goal|without_later_goals)$"

nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - The ideas: docs/ideas.md
  - How to:
      - docs/own_map.md
      - docs/following.md
      - docs/pogema.md
      - docs/own_library.md
      - docs/own_loop.md
      - docs/imitation.md
      - docs/randomise.md
      - docs/own_cluster.md
      - docs/paper.md
  - Results:
      - docs/learn_or_plan.md
      - docs/leaderboard.md
      - docs/benchmarks.md
  - Reference:
      - docs/environment.md
      - docs/uncertainty.md
      - docs/headings.md
      - docs/planners.md
      - docs/right_of_way.md
      - docs/messages.md
      - docs/training.md
      - docs/evaluation.md
      - docs/files.md
      - docs/api.md
      - docs/commands.md
  - Project:
      - docs/algorithms.md
      - docs/architecture.md
      - CHANGELOG.md
