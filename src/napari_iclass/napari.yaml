name: napari-iclass
display_name: I-CLASS
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-iclass.get_reader
      title: Open a stack of frames or a saved result
      python_name: napari_iclass.plugin.reader:get_reader
    - id: napari-iclass.write_result
      title: Save an I-CLASS result
      python_name: napari_iclass.plugin.writer:write_result
    - id: napari-iclass.widget
      title: Reconstruct a stack
      python_name: napari_iclass.plugin.widgets.main:IClassWidget
    - id: napari-iclass.beads
      title: Simulate beads behind a scatterer
      python_name: napari_iclass.plugin.samples:beads
    - id: napari-iclass.filaments
      title: Simulate filaments behind a scatterer
      python_name: napari_iclass.plugin.samples:filaments
    - id: napari-iclass.resolution
      title: Simulate a resolution target behind a scatterer
      python_name: napari_iclass.plugin.samples:resolution
    - id: napari-iclass.tissue
      title: Simulate tissue with no dark surround behind a scatterer
      python_name: napari_iclass.plugin.samples:tissue
    - id: napari-iclass.varying
      title: Simulate filaments behind a PSF that varies over the field
      python_name: napari_iclass.plugin.samples:varying
    - id: napari-iclass.changing
      title: Simulate filaments behind a scatterer that changes in every frame
      python_name: napari_iclass.plugin.samples:changing
    - id: napari-iclass.moving
      title: Simulate swimmers behind a scatterer, under steady light
      python_name: napari_iclass.plugin.samples:moving
    - id: napari-iclass.deep
      title: Simulate filaments and beads at two depths behind a scatterer
      python_name: napari_iclass.plugin.samples:deep
    - id: napari-iclass.thin
      title: Simulate beads behind a thin scatterer, whose pupil can be found
      python_name: napari_iclass.plugin.samples:thin
  readers:
    - command: napari-iclass.get_reader
      # The suffixes of io/formats/registry.py, which a test keeps in step, and then common ones
      # whose format is told by the content.
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.stk", "*.lsm", "*.npy", "*.mat", "*.npz",
         "*.h5", "*.hdf5", "*.hdf", "*.he5", "*.sif", "*.sifx", "*.spe", "*.nd2", "*.czi",
         "*.lif", "*.zarr", "*.png", "*.bmp", "*.jpg", "*.jpeg", "*result.json",
         "*.nwb", "*.ims", "*.nxs", "*.zarr.zip", "*.ozx"]
      accepts_directories: true
  writers:
    # Naming two types also ranks this writer behind napari's own for a path with no extension.
    - command: napari-iclass.write_result
      display_name: result folder
      layer_types: ["image+", "shapes*"]
      filename_extensions: [".iclass"]
  widgets:
    - command: napari-iclass.widget
      display_name: Reconstruct
  sample_data:
    - command: napari-iclass.beads
      key: beads
      display_name: Beads (simulated)
    - command: napari-iclass.filaments
      key: filaments
      display_name: Filaments (simulated)
    - command: napari-iclass.resolution
      key: resolution
      display_name: Resolution target (simulated)
    - command: napari-iclass.tissue
      key: tissue
      display_name: Continuous tissue (simulated)
    - command: napari-iclass.varying
      key: varying
      display_name: Varying scatterer (simulated)
    - command: napari-iclass.changing
      key: changing
      display_name: Changing scatterer (simulated)
    - command: napari-iclass.moving
      key: moving
      display_name: Moving sample (simulated)
    - command: napari-iclass.deep
      key: deep
      display_name: Deep sample (simulated)
    - command: napari-iclass.thin
      key: thin
      display_name: Thin scatterer, for the pupil (simulated)
