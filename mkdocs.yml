site_name: exact-grappa
site_description: GRAPPA reconstruction with exact g-factor maps
copyright: Research software, not a medical device. MIT licence.
site_dir: build/site
use_directory_urls: false # So that the pages also open from a folder.
strict: true
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }

theme:
  name: material
  font: false # The site asks no other host for anything.
  icon: { logo: material/dots-grid }
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: indigo
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
      toggle: { icon: material/weather-sunny, name: Light }
  features: [navigation.sections, navigation.footer, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [gadgets]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            members: false

nav:
  - Tutorial: index.md
  - Reading a g-factor map: reading-g.md
  - How to:
      - View and export results: how-to/viewing.md
      - Denoise a series: how-to/denoising.md
      - Simulate scans: how-to/simulate.md
      - Reconstruct a Pulseq scan: how-to/pulseq.md
      - Replay many scans: how-to/batch.md
      - Verify the maps: how-to/verify.md
      - Plan a protocol: how-to/plan.md
      - Judge a coil: how-to/coil.md
      - Run online: how-to/online.md
      - Run in Gadgetron: how-to/gadgetron.md
      - Run your own gadget: how-to/own-gadget.md
      - Run in Docker: how-to/docker.md
      - Upgrade: how-to/upgrading.md
  - Reference:
      - File formats: reference/formats.md
      - Scans: reference/scans.md
      - Flags and counters: reference/flags.md
      - EPI: reference/epi.md
      - Averages and spin echoes: reference/phase.md
      - Simultaneous multi-slice: reference/multi-slice.md
      - Noise: reference/noise.md
      - Settings: reference/settings.md
      - Output: reference/output.md
      - Python: reference/python-api.md
      - Functions and classes: reference/api.md
      - Noise statistics: reference/noise-statistics.md
      - Model file: reference/model-file.md
      - Limits: reference/limits.md
      - Glossary: reference/glossary.md
  - Method:
      - The method: method/method.md
      - Validation: method/validation.md
      - Image quality: method/image-quality.md
      - Performance: method/performance.md
  - Develop:
      - Development: how-to/development.md
      - The path through the code: method/code-path.md
