site_name: copocone
strict: true
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Tutorial: index.md
  - Guides:
      - Proving an optimum: optima.md
      - Choosing a cone: cones.md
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
