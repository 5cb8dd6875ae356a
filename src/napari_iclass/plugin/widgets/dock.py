"""The life of a viewer's one I-CLASS dock: its opening, its closing, and the memory that outlasts it."""

import atexit
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary, finalize, ref

from napari import Viewer
from napari.layers import Image
from qtpy.QtCore import QCoreApplication, QEvent, QObject
from qtpy.QtWidgets import QDockWidget, QOpenGLWidget

from napari_iclass.plugin.session import output_of
from napari_iclass.plugin.widgets import dialogs

# As the Plugins menu names it. `add_plugin_dock_widget` picks another name, which the menu does not find.
TITLE = "Reconstruct (I-CLASS)"

widgets: WeakValueDictionary[int, Any] = WeakValueDictionary()  # the open one, by its viewer's id


def widget_of(viewer: Viewer) -> Any:
    return widgets.get(id(getattr(viewer, "__wrapped__", viewer)))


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
        # The last one registered runs first, and so before the Qt binding's own deletes objects in any order.
        alive = ref(self)
        atexit.register(lambda: lifetime._close() if (lifetime := alive()) else None)

    def watch_window(self, viewer: Viewer) -> None:
        """The window is not yet known when the widget is put in its dock. The last filter is asked first."""
        window = self._window()
        window.installEventFilter(self)
        if self.canvas():
            window.installEventFilter(window.findChild(QuitGuard) or QuitGuard(window, viewer))

    def canvas(self) -> Any:
        window: Any = self._window()
        return window.centralWidget().findChild(QOpenGLWidget) if hasattr(window, "centralWidget") else None

    def _window(self) -> Any:
        window = self._widget
        while parent := window.parentWidget():
            window = parent
        return window

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and watched is self._widget:
            (self._opened if self._widget.parent() else self._closed)()
        elif event.type() == QEvent.Type.Close and not event.spontaneous():
            self._closed()  # a click on the window's cross may yet be called off, and ends in `destroyed`
        return False

    def _close(self) -> None:
        self._closed()


class QuitGuard(QObject):
    """It belongs to the window, since results outlive the dock. `viewer.close()` never asks."""

    def __init__(self, window: Any, viewer: Viewer) -> None:
        super().__init__(window)
        self._layers = viewer.layers

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() != QEvent.Type.Close:
            return False
        sessions = dict.fromkeys(output.session for output in map(output_of, self._layers) if output)
        unsaved = [each.name for each in sessions if (each.solution or each.replaced) and not each.saved_to]
        event.setAccepted(not unsaved or bool(dialogs.may_quit(watched, unsaved)))
        return not event.isAccepted()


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
