"""Any change to a layer makes napari put its name back into the box where a new one is typed."""

from functools import cache
from typing import Any

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QLineEdit, QListView


class NameGuard(QObject):
    """Undoes that. Unlike the user's edits, it marks the box as not modified."""

    def __init__(self, box: Any, model: Any) -> None:
        super().__init__(box)
        self._box = box
        box.setModified(True)
        self._note()
        for signal in (box.textChanged, box.cursorPositionChanged, box.selectionChanged):
            signal.connect(self._note)
        model.dataChanged.connect(self._restore)

    def _note(self, *_: object) -> None:
        box, cursor = self._box, self._box.cursorPosition()
        if box.isModified():
            anchor = box.selectionStart() + box.selectionEnd() - cursor if box.hasSelectedText() else cursor
            self._text, self._selection = box.text(), (anchor, cursor - anchor)

    def _restore(self, *_: object) -> None:
        if not self._box.isModified():
            self._box.setText(self._text)
            self._box.setSelection(*self._selection)
            self._box.setModified(True)


@cache
def guard_names(application: Any) -> None:
    """Once for all windows, since PySide can fail to disconnect a function that several have connected."""
    application.focusChanged.connect(_guard_name)


def _guard_name(_: object, focused: Any) -> None:
    if isinstance(focused, QLineEdit) and (viewport := focused.parent()) and not focused.findChild(NameGuard):
        view = viewport.parent()
        if isinstance(view, QListView):
            NameGuard(focused, view.model())
