"""Starting napari with the widget docked, as the command line does."""

import napari
from napari.utils.notifications import show_warning
from qtpy.QtCore import QPoint, QRect, QSize

from napari_iclass.io.stack import Dataset, Stack
from napari_iclass.plugin.inputs.dropped_files import DATASET_KEY
from napari_iclass.plugin.messages import as_plain_text
from napari_iclass.plugin.reader import image_layer
from napari_iclass.plugin.widgets.main import IClassWidget, dock_widget

WINDOW = QSize(1600, 1000)  # room for an image of 700 pixels between the docks


def launch(stack: Stack | Dataset | None = None, *, demo: bool = False) -> None:
    """Show `stack`, or for a `demo` start a run on a sample, and return when the window is closed."""
    viewer = open_viewer()
    prepare(viewer, stack, demo=demo)
    napari.run()


def open_viewer() -> napari.Viewer:
    viewer = napari.Viewer()
    widget = dock_widget(viewer)
    enlarge(widget)
    widget.opener.take_all_drops()
    viewer.layers.events.inserted.connect(lambda event: _show_scale(viewer, event.value))
    return viewer


def _show_scale(viewer: napari.Viewer, layer: napari.layers.Layer) -> None:
    """Only in a window of our own: in the user's, the scale bar is theirs."""
    if DATASET_KEY in layer.metadata:
        viewer.canvas.overlays.scale_bar.visible = str(layer.units[-1]) != "pixel"


def enlarge(widget: IClassWidget) -> None:
    """napari sizes its window before there is a dock, which then takes most of the canvas."""
    window = widget.native.window()
    if not (window.isMaximized() or window.isFullScreen()):
        screen, frame = window.screen().availableGeometry(), window.frameGeometry().size() - window.size()
        size = window.size().expandedTo(WINDOW).boundedTo(screen.size() - frame)
        if size != window.size():
            window.resize(size)
            window.move(screen.center() - QRect(QPoint(), size + frame).center())


def prepare(viewer: napari.Viewer, stack: Stack | Dataset | None = None, *, demo: bool = False) -> None:
    widget = dock_widget(viewer)
    if isinstance(stack, Stack):
        # All the axes are shown, with the sliders on the slice that was asked for.
        source = stack.source
        dataset = source.dataset()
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
