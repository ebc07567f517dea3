name: lfgnn
display_name: lfgnn
contributions:
  commands:
    - id: lfgnn.get_reader
      title: Open an lfgnn stream
      python_name: lfgnn.plugins.napari_reader:get_reader
  readers:
    - command: lfgnn.get_reader
      filename_patterns: ["*.lfg", "*.LFG"]
      accepts_directories: true
