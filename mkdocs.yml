site_name: daic
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false # It would be loaded from another site, and hospitals' networks are closed.
  navigation_depth: 2
extra_css: [manual.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials: [tutorials/folder.md, tutorials/orthanc.md, tutorials/node.md]
  - How-to guides:
      - go-live.md
      - compress.md
      - migrate.md
      - packs.md
      - node.md
      - deploy.md
      - query.md
      - orthanc.md
      - monitor.md
      - operations.md
      - backup.md
      - check.md
      - erase.md
      - troubleshooting.md
      - validate.md
      - studies.md
      - calibration.md
      - library.md
      - plugins.md
      - development.md
  - Reference:
      - glossary.md
      - reference/commands.md
      - reference/settings.md
      - reference/library.md
      - policy.md
      - records.md
      - formats.md
      - metrics.md
      - servers.md
      - conformance.md
      - performance.md
  - Explanation: [safety.md, model.md, noise.md, architecture.md]
