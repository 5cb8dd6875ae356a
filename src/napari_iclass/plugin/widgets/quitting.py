"""A question before napari closes on results that are not saved."""

from typing import Any

from napari import Viewer
from qtpy.QtCore import QEvent, QObject

from napari_iclass.plugin.session import output_of
from napari_iclass.plugin.widgets import dialogs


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
