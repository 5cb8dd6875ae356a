"""The closing of the dock, which napari does not announce, and of the window, which may lose results."""

import atexit
import weakref
from collections.abc import Callable
from typing import Any

from napari import Viewer
from qtpy.QtCore import QCoreApplication, QEvent, QObject
from qtpy.QtWidgets import QMainWindow, QOpenGLWidget, QWidget

from napari_iclass.plugin.session import output_of
from napari_iclass.plugin.widgets import dialogs

_alive: "weakref.WeakSet[Lifetime]" = weakref.WeakSet()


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

    def watch_window(self) -> None:
        """The window is not yet known when the widget is put in its dock."""
        window: QObject = self._window()
        window.installEventFilter(self)

    def middle(self) -> QWidget | None:
        """What lies between napari's docks, while there is a window around the widget."""
        window = self._window()
        return window.centralWidget() if isinstance(window, QMainWindow) else None

    def canvas(self) -> Any:
        return middle.findChild(QOpenGLWidget) if (middle := self.middle()) else None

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
        unsaved = [session.name for session in sessions if not session.saved_to]
        if unsaved and not dialogs.may_quit(watched, unsaved):
            event.ignore()
            return True
        return False


def guard_quitting(window: Any, viewer: Viewer) -> None:
    """The filter that is installed last is asked first."""
    window.installEventFilter(window.findChild(QuitGuard) or QuitGuard(window, viewer))
