name: napari-iclass
display_name: I-CLASS
contributions: {}
