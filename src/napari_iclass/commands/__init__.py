"""The commands of `napari-iclass`. Each has `add_arguments` and `run`, and imports little until then."""
