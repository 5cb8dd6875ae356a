"""Questions to the user."""

import re
from pathlib import Path

from magicgui.widgets import Widget
from napari.utils.history import get_save_history, update_save_history
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from napari_iclass.io.saving.results import is_result
from napari_iclass.io.settings_file import RESULT_FILE
from napari_iclass.plugin.session import TIFF_FILES

SETTINGS_FILES = "Settings or result (*.json)"
WHOLE_RESULT, ONE_IMAGE = f"Result folder (*.iclass *{RESULT_FILE})", "The image alone (*.tif *.tiff)"
TIFF_FILM, ZARR_FILM = "TIFF (*.tif *.tiff)", "OME-Zarr (*.zarr)"
ENDINGS = {ONE_IMAGE: TIFF_FILES, TIFF_FILM: (*TIFF_FILES, ".zarr"), ZARR_FILM: (".zarr",)}


def file_to_open(parent: Widget, title: str) -> str:
    return QFileDialog.getOpenFileName(parent.native, title, _last_folder(), SETTINGS_FILES)[0]


def files_to_open(parent: Widget, title: str) -> list[str]:
    return QFileDialog.getOpenFileNames(parent.native, title, _last_folder())[0]


def folder_to_use(parent: Widget, title: str) -> str:
    return QFileDialog.getExistingDirectory(parent.native, title, _last_folder())


def path_to_write(parent: Widget, title: str, suggestion: str | Path, kinds: str = "") -> str:
    """Consent to overwrite is asked for later, once it is known what is there."""
    options = QFileDialog.Option.DontConfirmOverwrite
    start = str(_last_folder() / Path(suggestion))
    path, kind = QFileDialog.getSaveFileName(parent.native, title, start, kinds, options=options)
    if path and kind in ENDINGS and Path(path).suffix.lower() not in ENDINGS[kind]:
        path = path.removesuffix(".iclass").removesuffix(".tif") + ENDINGS[kind][0]
    if path:
        update_save_history(path)
    return path


def film_path(parent: Widget, name: str) -> str:
    return path_to_write(parent, "Save the film", _as_file_name(name), f"{TIFF_FILM};;{ZARR_FILM}")


def source_to_follow(parent: Widget, is_folder: bool) -> str:
    """The file may not exist yet. Of the system's own dialogs, only one that says "Save" would take that."""
    if is_folder:
        return folder_to_use(parent, "The folder to follow")
    dialog = QFileDialog(parent.native, "The TIFF to follow, or the name that it will get", _last_folder())
    dialog.setOption(QFileDialog.Option.DontUseNativeDialog)
    dialog.setLabelText(QFileDialog.DialogLabel.Accept, "Follow")
    path = dialog.selectedFiles()[0] if dialog.exec() else ""
    dialog.deleteLater()
    return path


def result_path(parent: Widget, name: str, beside: Path | None) -> str:
    """A save dialog enters a folder that exists, so a name inside an earlier result means that result."""
    folder = Path(beside or _last_folder()) / _as_file_name(name)
    suggestion = folder / RESULT_FILE if is_result(folder) else folder
    path = path_to_write(parent, "Save result", suggestion, f"{WHOLE_RESULT};;{ONE_IMAGE}")
    if path and Path(path).suffix.lower() not in TIFF_FILES and is_result(Path(path).parent):
        path = str(Path(path).parent)
        update_save_history(path)
    return path


def may_overwrite(parent: Widget, path: str) -> bool:
    return _agrees(parent.native, "Replace?", f"{path} was saved earlier. Replace it?")


def may_quit(window: QWidget, unsaved: list[str]) -> bool:
    return _agrees(window, "Quit?", f"Not saved: the result for {', '.join(unsaved)}. Quit without saving?")


def _agrees(parent: QWidget, title: str, question: str) -> bool:
    buttons = QMessageBox.StandardButton
    box = QMessageBox(QMessageBox.Icon.Question, title, question, buttons.Yes | buttons.No, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(buttons.No)
    answer = box.exec()
    box.deleteLater()
    return answer == buttons.Yes


def _as_file_name(name: str) -> str:
    return re.sub(r'[<>:"/\\|?*]', "_", name)


def _last_folder() -> str:
    return next(iter(get_save_history()), "")
