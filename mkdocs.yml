site_name: tamed_torch
site_description: SDE solvers and Langevin samplers for PyTorch
use_directory_urls: false  # The links then work when the pages are opened as files.
exclude_docs: |
  *.py
  __pycache__/

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - installing.md
  - Tutorials:
      - tutorial-sampling.md
      - tutorial-training.md
      - tutorial-torchsde.md
      - examples.md
  - Guides:
      - sampling.md
      - large-targets.md
      - learning.md
      - tables.md
      - estimating.md
      - choosing.md
      - accuracy.md
      - passage.md
      - batches.md
      - stiff.md
      - torchsde.md
      - side-effects.md
      - gpu.md
  - Reference:
      - reference.md
      - interface.md
      - glossary.md
  - Background:
      - benchmarks.md
      - paper.md
      - architecture.md

theme:
  name: material
  font: false  # The theme's fonts would be loaded from another host.
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]
hooks: [docs/hooks.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # These anchors are GitHub's, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, "docs/hooks.py:ExampleSections", "docs/hooks.py:PublicSignatures"]
            docstring_style: google
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            # Only this package is read, so no member that comes from torch or Lightning is shown.
            inherited_members: true
            filters:
              - "!^_"
              # These methods are hooks, which only torch, Lightning and the library itself call.
              - "!^(before_conversion|extra_repr|(load_)?state_dict)$"
              - "!^(setup|configure_optimizers|on_.*|(training|validation)_step|.*_dataloader)$"
            members_order: source
            merge_init_into_class: true
            heading_level: 3
            show_root_heading: true
            show_bases: false
            show_source: false
            separate_signature: true
            line_length: 88
