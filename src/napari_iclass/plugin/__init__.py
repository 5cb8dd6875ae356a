"""The napari plugin: the only package that knows Qt or napari."""
