"""Opening the dock widget from code."""

from typing import TYPE_CHECKING

import napari

if TYPE_CHECKING:
    from napari_iclass.plugin.widgets.main import IClassWidget


def dock_widget(viewer: napari.Viewer) -> "IClassWidget":
    """The viewer's I-CLASS widget, which is added and shown if need be."""
    dock, widget = viewer.window.add_plugin_dock_widget("napari-iclass", "Reconstruct")
    dock.show()
    return widget
