site_name: torchhmm
site_description: Label, parse and speak text, and find the hidden states of sequences, in PyTorch

theme:
  name: material
  # The reader's own fonts, so that a page fetches nothing from another host.
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

# `mkdocs build --strict` turns each of these into a failure.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true

watch: [torchhmm, CHANGELOG.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            # A class shows only the members that its page lists, since whatever is shown is promised.
            members: false
            inherited_members: true
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Home: index.md
      - Installing: install.md
      - Tutorial: tutorial.md
  - Tagging:
      - tagging.md
      - taggers.md
      - chunking.md
      - constraints.md
      - updating.md
      - experiments.md
  - Parsing, speech and diacritics:
      - parsing.md
      - grammars.md
      - speech.md
      - voices.md
      - labels.md
      - diacritics.md
  - Layers and tensors:
      - layers.md
      - crf.md
      - transformers.md
      - hmm.md
      - hmmlearn.md
      - segments.md
      - mlpg.md
      - decoding.md
      - export.md
  - Data and machines:
      - formats.md
      - large-corpora.md
      - workers.md
      - gpu.md
  - Reference:
      - Overview: reference.md
      - reference/tensors.md
      - reference/semirings.md
      - reference/layers.md
      - reference/emissions.md
      - reference/tagging.md
      - reference/parsing.md
      - reference/diacritics.md
      - reference/speech.md
      - reference/results.md
  - About:
      - benchmarks.md
      - architecture.md
      - bibliography.md
      - Changelog: changelog.md
