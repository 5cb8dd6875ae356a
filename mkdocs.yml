site_name: napari-iclass
site_description: See through scattering layers with I-CLASS, in napari
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [griffe_pydantic]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Using it:
      - Tutorial: tutorial.md
      - Acquiring a good stack: acquiring.md
      - Opening stacks: opening.md
      - Tools in the widget: tools.md
      - Other scatterers: scatterers.md
      - Deep samples: depth.md
      - Films: film.md
      - While the camera records: live.md
      - Troubleshooting: troubleshooting.md
      - Running on a GPU: gpu.md
  - Reference:
      - Command line: command-line.md
      - Batches: batches.md
      - Python API: api.md
      - File formats: formats.md
  - Background:
      - The method: method.md
      - Repairs: repairs.md
      - Quality and limits: quality.md
      - The paper: paper.md
      - Performance: performance.md
      - Architecture and contributing: contributing.md
