name: napari-iclass
display_name: I-CLASS
contributions:
  commands:
    - id: napari-iclass.get_reader
      title: Open a stack of frames
      python_name: napari_iclass.plugin.reader:get_reader
  readers:
    - command: napari-iclass.get_reader
      filename_patterns: ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.stk", "*.mat", "*.npy"]
      accepts_directories: true
