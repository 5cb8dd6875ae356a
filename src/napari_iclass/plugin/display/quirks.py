"""What napari does on a change of its layers, and should not."""

from collections.abc import Iterator
from contextlib import contextmanager

from napari.utils.notifications import notification_manager
from qtpy.QtWidgets import QApplication, QLineEdit

UNITS_WARNING = "Inconsistent units"


@contextmanager
def keeping_typed_text() -> Iterator[None]:
    """Any change to a layer makes napari put its old name back into the box where a new one is typed."""
    box = QApplication.focusWidget()
    if not isinstance(box, QLineEdit):
        yield
        return
    text, cursor = box.text(), box.cursorPosition()
    anchor = box.selectionStart() + box.selectionEnd() - cursor if box.hasSelectedText() else cursor
    yield
    if box.text() != text:
        box.setText(text)
    box.setSelection(anchor, cursor - anchor)


@contextmanager
def without_units_warning() -> Iterator[None]:
    """napari repeats it for each new layer, though an output only takes the units of its stack."""
    records = notification_manager.records
    known = len(records)
    try:
        with notification_manager.notification_ready.blocker():
            yield
    finally:
        held, records[known:] = records[known:], []
        for notification in held:
            if UNITS_WARNING not in notification.message:
                notification_manager.dispatch(notification)
