"""Opening the dock widget from code."""

import threading

import napari

from napari_iclass.plugin.widgets.dock import reveal, widget_of
from napari_iclass.plugin.widgets.main import IClassWidget


def dock_widget(viewer: napari.Viewer) -> IClassWidget:
    """The viewer's I-CLASS widget, which is added and shown if need be."""
    widget = widget_of(viewer) or IClassWidget(viewer)
    reveal(widget)
    return widget


def current_widget() -> IClassWidget | None:
    """That of the window in use, if there is one and this is its thread."""
    viewer = napari.current_viewer()
    is_usable = isinstance(viewer, napari.Viewer) and threading.current_thread() is threading.main_thread()
    return dock_widget(viewer) if is_usable else None
