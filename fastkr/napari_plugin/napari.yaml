name: fastkr
display_name: fastkr
contributions:
  commands:
    - id: fastkr.reader
      title: Open a CT scan
      python_name: fastkr.napari_plugin.reader:reader_for
    - id: fastkr.panel
      title: Reconstruct a CT scan
      python_name: fastkr.napari_plugin.panel:Panel
  readers:
    # Scans are known by what they hold, and many have a vendor's own suffix.
    - command: fastkr.reader
      filename_patterns: ["*"]
      accepts_directories: true
  widgets:
    - command: fastkr.panel
      display_name: Reconstruct
