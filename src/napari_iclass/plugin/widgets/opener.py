"""The ways to open a stack: a drop, the file dialog and the example."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QLineEdit, QWidget

from napari_iclass.errors import InputError
from napari_iclass.plugin import samples
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.inputs.dropped_files import is_ours
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.panel import Panel
from napari_iclass.plugin.widgets.parts import Text

INVITATION = "Drop a stack of frames here:\na file, a folder or a saved result."
OPEN_TIP = "Choose a stack, all the files of its frames, or a result's result.json."
EXAMPLE_TIP = "Simulate filaments behind a scatterer, and reconstruct them."


class DropFilter(QObject):
    """Opens dropped files. Unless `greedy`, it leaves other plugins' files and Alt-drops to napari."""

    def __init__(self, opener: "Opener", *, greedy: bool) -> None:
        super().__init__(opener.native)
        self._opener, self._greedy = opener, greedy

    def watch(self, widget: Any) -> None:
        widget.setAcceptDrops(True)
        widget.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() not in (QEvent.Type.DragEnter, QEvent.Type.DragMove, QEvent.Type.Drop):
            return False
        paths = [url.toLocalFile() or url.toString() for url in event.mimeData().urls()]
        if paths and event.type() == QEvent.Type.Drop:
            keys = event.modifiers()
            if not self._greedy and (keys & Qt.KeyboardModifier.AltModifier or not is_ours(paths[0])):
                return False
            self._opener.open(paths, stack=bool(keys & Qt.KeyboardModifier.ShiftModifier))
        if paths:
            event.setDropAction(Qt.DropAction.CopyAction)  # after a move, the file manager deletes the files
            event.accept()
        return bool(paths)


class Opener(Panel):
    """What the empty dock shows."""

    def __init__(self, controller: Controller, run: Callable[[], None]) -> None:
        super().__init__(controller)
        self._run = run
        self.open_button = self.button("Open…", OPEN_TIP, self.ask)
        self.example = self.button("Try an example", EXAMPLE_TIP, self._try_example)
        words = Text(value=INVITATION)
        words.native.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.extend([words, self.example])
        self.margins = (20, 60, 20, 60)
        self.native.setObjectName("zone")
        self.native.setStyleSheet("#zone { border: 2px dashed gray; border-radius: 8px; }")

    def take_drops(self, dock: QWidget) -> None:
        DropFilter(self, greedy=True).watch(dock)
        for box in dock.findChildren(QLineEdit):
            box.setAcceptDrops(False)  # or it would take the file's name for a setting

    def take_all_drops(self) -> None:
        """Anywhere on the window, with no question about the reader."""
        window = self.native.window()
        DropFilter(self, greedy=True).watch(window)
        polite = DropFilter(self, greedy=False)
        for part in window.centralWidget().findChildren(QWidget):
            if part.acceptDrops():
                polite.watch(part)

    def ask(self) -> None:
        if paths := dialogs.files_to_open(self, "Open a stack"):
            self.open(paths)

    def open(self, paths: Sequence[str], *, stack: bool = False, near: object = None) -> None:
        with self.controller.reporting(near or self):
            if not (ours := list(filter(is_ours, paths))):
                raise InputError(f"I-CLASS cannot read {paths[0]}. Open a stack, or a folder of its frames.")
            self.controller.viewer.open(ours, plugin="napari-iclass", stack=stack)

    def _try_example(self) -> None:
        def done(layers: list[tuple[Any, ...]]) -> None:
            for data, options, _ in layers:
                self.controller.viewer.add_image(data, **options)
            self._run()

        if not self.lane.busy:
            self.lane.submit(lambda _: samples.filaments(), done, self.controller.report)
