site_name: copocone
strict: true
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Tutorial: index.md
  - Guides:
      - Proving an optimum: optima.md
      - Controlling a run: controls.md
      - Other modelling tools: interfaces.md
      - Choosing a cone: cones.md
      - Symmetry: symmetry.md
      - Reformulations: reformulations.md
      - Programs: programs.md
      - Applications: applications.md
      - Proofs: proofs.md
      - Questions about matrices: matrices.md
      - Sums of squares and control: sos.md
      - Many instances: batches.md
      - Writing a plugin: plugins.md
  - Reference:
      - Python API: reference.md
      - Command line: commands.md
      - File formats: formats.md
      - Certificate format: certificates.md
      - Limits: limits.md
      - Glossary: glossary.md
  - Results:
      - Performance: performance.md
      - The papers reproduced: papers.md
  - Architecture: architecture.md
