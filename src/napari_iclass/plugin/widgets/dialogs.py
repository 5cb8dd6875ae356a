"""Questions to the user."""

from pathlib import Path

from magicgui.widgets import Widget
from napari.utils.history import get_save_history, update_save_history
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox

SETTINGS_FILES = "Settings or result (*.json)"


def file_to_open(parent: Widget, title: str) -> str:
    return QFileDialog.getOpenFileName(parent.native, title, _last_folder(), SETTINGS_FILES)[0]


def files_to_open(parent: Widget, title: str) -> list[str]:
    return QFileDialog.getOpenFileNames(parent.native, title, _last_folder())[0]


def folder_to_use(parent: Widget, title: str) -> str:
    return QFileDialog.getExistingDirectory(parent.native, title, _last_folder())


def path_to_write(parent: Widget, title: str, name: str, beside: Path | None = None) -> str:
    """Consent to overwrite is asked for later, once it is known what is there."""
    suggestion = Path(beside or _last_folder()) / "".join("_" if c in '<>:"/\\|?*' else c for c in name)
    options = QFileDialog.Option.DontConfirmOverwrite
    path = QFileDialog.getSaveFileName(parent.native, title, str(suggestion), options=options)[0]
    if path:
        update_save_history(path)
    return path


def may_overwrite(parent: Widget, path: str) -> bool:
    buttons = QMessageBox.StandardButton
    question = f"{path} was saved earlier. Replace it?"
    box = QMessageBox(
        QMessageBox.Icon.Question, "Replace?", question, buttons.Yes | buttons.No, parent.native
    )
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(buttons.No)
    answer = box.exec()
    box.deleteLater()
    return answer == buttons.Yes


def _last_folder() -> str:
    return next(iter(get_save_history()), "")
