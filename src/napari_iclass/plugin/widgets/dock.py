"""A viewer has one I-CLASS widget, in one dock, and a memory of it that outlasts the dock."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary, finalize, ref

from napari import Viewer
from napari.layers import Image, Shapes
from qtpy.QtWidgets import QDockWidget

# As the Plugins menu names it. `add_plugin_dock_widget` picks another name, which the menu does not find.
TITLE = "Reconstruct (I-CLASS)"

_open: WeakValueDictionary[int, Any] = WeakValueDictionary()


def unwrapped(viewer: Viewer) -> Viewer:
    """napari's proxy wraps each layer anew, and the plugin tells layers apart by identity."""
    return getattr(viewer, "__wrapped__", viewer)


def widget_of(viewer: Viewer) -> Any:
    return _open.get(id(unwrapped(viewer)))


def claim(widget: Any) -> bool:
    """Whether `widget` is, or now becomes, the one of its viewer."""
    return _open.setdefault(id(widget.viewer), widget) is widget


def resign(widget: Any) -> None:
    del _open[id(widget.viewer)]


def dock_of(widget: Any) -> QDockWidget | None:
    parent = widget.native.parentWidget()
    return parent if isinstance(parent, QDockWidget) else None


def reveal(widget: Any) -> None:
    dock = dock_of(widget) or widget.viewer.window.add_dock_widget(widget, name=TITLE)
    dock.show()
    dock.raise_()


def give_way(widget: Any) -> None:
    """Close the dock of a second widget, and show the first instead."""
    if (dock := dock_of(widget)) and (first := widget_of(widget.viewer)):
        widget.viewer.window.remove_dock_widget(dock)
        reveal(first)


@dataclass
class Memory:
    controls: dict[str, Any] = field(default_factory=dict)  # the shared settings as typed, valid or not
    stack_controls: WeakKeyDictionary[Image, dict[str, Any]] = field(default_factory=WeakKeyDictionary)
    crop_shapes: WeakKeyDictionary[Image, ref[Shapes]] = field(default_factory=WeakKeyDictionary)
    references: WeakSet[Image] = field(default_factory=WeakSet)
    calibrated: WeakSet[Image] = field(default_factory=WeakSet)  # whose file was asked for a pixel size


_memories: dict[int, Memory] = {}


def memory_of(viewer: Viewer) -> Memory:
    """By identity, since viewers compare equal by value."""
    if id(viewer) not in _memories:
        _memories[id(viewer)] = Memory()
        finalize(viewer, _memories.pop, id(viewer))
    return _memories[id(viewer)]
