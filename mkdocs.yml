site_name: jaxipm
site_description: A differentiable interior-point solver for JAX
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Home: index.md
  - How it works: how_it_works.md
  - Statuses, accuracy and limits: statuses.md
  - Precision: precision.md
  - Gradients: gradients.md
  - Batching and devices: batching.md
  - On a GPU: gpu.md
  - Sparse problems: sparse.md
  - Layers: layers.md
  - Smooth convex programs: convex.md
  - Nonlinear control: control.md
  - Choosing a method: methods.md
  - Cones: cones.md
  - CVXPY: cvxpy.md
  - PyTorch: torch.md
  - Coming from qpax or qpth: migrating.md
  - Benchmarks: benchmarks.md
  - Reference: reference.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
