"""Starting napari with the widget docked, as the command line does."""

import napari
from napari.utils.notifications import show_warning

from napari_iclass.io.stack import Dataset, Stack, open_dataset
from napari_iclass.plugin.docking import dock_widget
from napari_iclass.plugin.messages import as_plain_text
from napari_iclass.plugin.reader import image_layer


def launch(stack: Stack | Dataset | None = None, *, demo: bool = False) -> None:
    """Show `stack`, or for a `demo` start a run on a sample, and return when the window is closed."""
    viewer = napari.Viewer()
    prepare(viewer, stack, demo=demo)
    napari.run()


def prepare(viewer: napari.Viewer, stack: Stack | Dataset | None = None, *, demo: bool = False) -> None:
    widget = dock_widget(viewer)
    if isinstance(stack, Stack):
        # All the axes are shown, with the sliders on the slice that was asked for.
        source = stack.source
        dataset = open_dataset(source.paths, variable=source.variable)
        _add(viewer, dataset)
        for axis, index in source.select.items():
            viewer.dims.set_current_step(dataset.axes.index(axis) - len(dataset.axes), index)
        widget.refresh()
        widget.input.frame_axis.value = dataset.axes.index(str(source.frame_axis))
    elif stack is not None:
        _add(viewer, stack)
    elif demo:
        viewer.open_sample("napari-iclass", "filaments")
    if demo:
        widget.run()


def _add(viewer: napari.Viewer, dataset: Dataset) -> None:
    data, options, _ = image_layer(dataset)
    viewer.add_image(data, **options)
    for note in dataset.notes:
        show_warning(as_plain_text(note))
