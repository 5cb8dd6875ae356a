"""The life of a viewer's one I-CLASS dock: its opening, its closing, and the memory that outlasts it."""

import atexit
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary, finalize

from napari import Viewer
from napari.layers import Image
from qtpy.QtCore import QCoreApplication, QEvent, QObject
from qtpy.QtWidgets import QDockWidget, QMainWindow, QOpenGLWidget, QWidget

from napari_iclass.plugin.session import output_of
from napari_iclass.plugin.widgets import dialogs

# As the Plugins menu names it. `add_plugin_dock_widget` picks another name, which the menu does not find.
TITLE = "Reconstruct (I-CLASS)"

_open: WeakValueDictionary[int, Any] = WeakValueDictionary()
_alive: "WeakSet[Lifetime]" = WeakSet()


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


class Lifetime(QObject):
    """Calls `opened` on docking, and `closed` when the dock, the window or the application closes."""

    def __init__(self, widget: Any, opened: Callable[[], None], closed: Callable[[], None]) -> None:
        super().__init__()
        self._widget, self._opened, self._closed = widget, opened, closed
        widget.installEventFilter(self)
        widget.destroyed.connect(self._close)
        application: Any = QCoreApplication.instance()
        application.aboutToQuit.connect(self._close)
        _alive.add(self)
        # Registered anew, so that it runs before the Qt binding's own handler deletes objects in any order.
        atexit.unregister(_close_all)
        atexit.register(_close_all)

    def watch_window(self, viewer: Viewer) -> None:
        """The window is not yet known when the widget is put in its dock. The last filter is asked first."""
        window: Any = self._window()
        window.installEventFilter(self)
        if self.canvas():
            window.installEventFilter(window.findChild(QuitGuard) or QuitGuard(window, viewer))

    def canvas(self) -> Any:
        window = self._window()
        middle = window.centralWidget() if isinstance(window, QMainWindow) else None
        return middle.findChild(QOpenGLWidget) if middle else None

    def _window(self) -> QWidget:
        window = self._widget
        while parent := window.parentWidget():
            window = parent
        return window

    def eventFilter(self, watched: Any, event: QEvent | None) -> bool:
        if event is None:
            return False
        if event.type() == QEvent.Type.ParentChange and watched is self._widget:
            (self._opened if self._widget.parent() else self._closed)()
        elif event.type() == QEvent.Type.Close and not event.spontaneous():
            self._closed()  # a click on the window's cross may yet be called off, and ends in `destroyed`
        return False

    def _close(self) -> None:
        self._closed()


def _close_all() -> None:
    for lifetime in list(_alive):
        lifetime._close()


class QuitGuard(QObject):
    """It belongs to the window, since results outlive the dock. `viewer.close()` never asks."""

    def __init__(self, window: Any, viewer: Viewer) -> None:
        super().__init__(window)
        self._layers = viewer.layers

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() != QEvent.Type.Close:
            return False
        sessions = dict.fromkeys(output.session for output in map(output_of, self._layers) if output)
        unsaved = [
            session.name
            for session in sessions
            if (session.solution or session.replaced) and not session.saved_to
        ]
        if unsaved and not dialogs.may_quit(watched, unsaved):
            event.ignore()
            return True
        return False


@dataclass
class Memory:
    controls: dict[str, Any] = field(default_factory=dict)  # the shared settings as typed, valid or not
    stack_controls: WeakKeyDictionary[Image, dict[str, Any]] = field(default_factory=WeakKeyDictionary)
    references: WeakSet[Image] = field(default_factory=WeakSet)
    calibrated: WeakSet[Image] = field(default_factory=WeakSet)  # whose file was asked for a pixel size


_memories: dict[int, Memory] = {}


def memory_of(viewer: Viewer) -> Memory:
    """By identity, since viewers compare equal by value."""
    if id(viewer) not in _memories:
        _memories[id(viewer)] = Memory()
        finalize(viewer, _memories.pop, id(viewer))
    return _memories[id(viewer)]
