"""Where frames come from: a layer, a drop, the file dialog, the example, or a recording that is followed."""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import Container, PushButton, Widget
from napari.layers import Image
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QLineEdit, QMenu, QWidget

from napari_iclass.core.settings import Settings
from napari_iclass.errors import InputError
from napari_iclass.io.following import Follower
from napari_iclass.plugin import samples
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.outputs import calibrate, look_at
from napari_iclass.plugin.inputs import layer_stack
from napari_iclass.plugin.inputs.dropped_files import is_ours
from napari_iclass.plugin.inputs.layer_stack import Index, LayerFollower, LayerStack, index_in_view, is_stack
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.run import Following
from napari_iclass.plugin.samples import TRUTH_KEY
from napari_iclass.plugin.session import Session, output_of
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.dock import memory_of
from napari_iclass.plugin.widgets.parts import Choice, Panel, Text, tighten
from napari_iclass.plugin.widgets.settings_form import SettingsForm

NO_LAYERS = "Choose a stack above, or drop one here."
ONLY_IMAGES = "Each layer is a single image. Open a file of many frames, or the folder that holds them."
AXIS_TIP = "The axis along which the speckle changes. Along the others, the slice in view is used."
REFERENCE = re.compile(r"(?<![a-z])(ref|reference|truth|widefield)(?![a-z])", re.IGNORECASE)
INVITATION = "Drop a stack of frames here:\na file, a folder or a saved result."
OPEN_TIP = "Choose a stack, all the files of its frames, or a result's result.json."
EXAMPLE_TIP = "Simulate filaments behind a scatterer, and reconstruct them."
FOLLOW_TIP = "Reconstruct while the camera records, and say when there are enough frames."


class InputPanel(Container):
    def __init__(self, controller: Controller, open_button: Widget) -> None:
        self._controller, self._viewer = controller, controller.viewer
        self._memory = memory_of(self._viewer)
        self.references = self._memory.references
        self.expects_reference: Callable[[], bool] = lambda: False
        self.layer = Choice(tooltip="The camera frames, each taken under a new speckle pattern.")
        self.frame_axis = Choice(label="Frames along", tooltip=AXIS_TIP)
        self._axes_of: Image | None = None
        super().__init__(layout="horizontal", labels=False, label="Stack")
        tighten(self).extend([self.layer, open_button])
        self.frame_axis.changed.connect(self._turn)

    def refresh(self) -> None:
        """Offer the viewer's stacks, and turn to one that is new, unless it is a reference."""
        stacks = [layer for layer in self.images() if is_stack(layer) and TRUTH_KEY not in layer.metadata]
        new = [layer for layer in stacks if layer not in self.layer.choices]
        if self.layer.value in stacks:
            self.references |= {one for one in new if self.expects_reference() or REFERENCE.search(one.name)}
        # A followed folder or a reopened result has no stack here, and must not stand under another's name.
        session, note = self._controller.session, "followed" if self._controller.following else "result"
        stackless = [(f"{session.name} ({note})", None)] if session and session.source not in stacks else []
        self.layer.offer([*stackless, *((layer.name, layer) for layer in stacks)])
        self.choose([self.layer.value, *(layer for layer in new if layer not in self.references)][-1])

    def choose(self, layer: Image | None) -> None:
        self.layer.choose(layer)
        layer = self.layer.value
        if layer and layer not in self._memory.calibrated:
            self._memory.calibrated.add(layer)  # once, so that the user can undo it
            if calibration := layer_stack.calibration_in_file(layer):
                calibrate(layer, calibration)
                self._controller.outputs.share_units()
                look_at(self._viewer, layer)
        axes = layer_stack.frame_axes(layer) + layer_stack.guessed_image_axes(layer) if layer else []
        if layer is not self._axes_of:
            self.frame_axis.offer([])
        self.frame_axis.offer(axes)
        self._axes_of, self.frame_axis.enabled = layer, len(axes) > 1

    def _turn(self, axis: int) -> None:
        if axis < 0:
            layer = self.layer.value
            self.frame_axis.choose(self.frame_axis.choices[0])
            with self._controller.reporting():
                axis = layer_stack.turn_to_frames(layer, axis)
                self.refresh()
                self.frame_axis.choose(axis)
                look_at(self._viewer, layer)

    def images(self) -> list[Image]:
        """The image layers that are not this plugin's outputs."""
        return [layer for layer in self._viewer.layers if isinstance(layer, Image) and not output_of(layer)]

    def has_only_images(self) -> bool:
        """Whether the user seems to have opened single frames in place of a stack."""
        is_idle = self.layer.value is None and not self._controller.outputs.sessions()
        return is_idle and any(TRUTH_KEY not in layer.metadata for layer in self.images())

    def chosen(self) -> tuple[Image, Index]:
        layer = self.layer.value
        if layer is None:
            raise InputError(ONLY_IMAGES if self.has_only_images() else NO_LAYERS)
        return layer, index_in_view(layer, self._viewer.dims.point, self.frame_axis.value)

    def stack(self) -> LayerStack:
        return layer_stack.layer_stack(*self.chosen())


class DropFilter(QObject):
    """Opens dropped files. Unless `greedy`, it leaves other plugins' files and Alt-drops to napari."""

    def __init__(self, opener: "Opener", widget: Any, *, greedy: bool = True) -> None:
        super().__init__(opener.native)
        self._opener, self._greedy = opener, greedy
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

    def take_drops(self, dock: QWidget) -> None:
        DropFilter(self, dock)
        for box in dock.findChildren(QLineEdit):
            box.setAcceptDrops(False)  # or it would take the file's name for a setting

    def take_all_drops(self) -> None:
        """Anywhere on the window, with no question about the reader."""
        window = self.native.window()
        DropFilter(self, window)
        for part in window.centralWidget().findChildren(QWidget):
            if part.acceptDrops():
                DropFilter(self, part, greedy=False)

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

        if not self.worker.busy:
            self.worker.submit(lambda _: samples.filaments(), done, self.controller.report)


class FollowPanel(Panel):
    def __init__(self, controller: Controller, inputs: InputPanel, form: SettingsForm) -> None:
        super().__init__(controller)
        self._inputs, self._form, self.menu = inputs, form, QMenu(self.native)
        self._path: Path | None = None
        reported = controller.reporting()
        self.menu.addAction("The chosen stack", reported(lambda: self._follow_stack()))
        self.menu.addAction("A folder or a Zarr…", reported(lambda: self._follow_path(is_folder=True)))
        self.menu.addAction("A TIFF file…", reported(lambda: self._follow_path(is_folder=False)))
        self.choose = PushButton(text="Follow", tooltip=as_tooltip(FOLLOW_TIP))
        self.choose.native.setMenu(self.menu)
        self.append(self.status)
        controller.progressed.connect(self.refresh)

    def refresh(self) -> None:
        """The verdict, right below, says what is wrong with a result."""
        self.choose.enabled = not self.controller.running
        following = self.controller.following if self.controller.session is self.controller.running else None
        update = following.live.latest if following else None
        if update and update.enough:
            self.status.say("Enough frames. End the recording, and press Stop.", "good")
        elif update and update.result is None:
            self.status.say(update.message, "bad")
        elif following and not following.live.count and self._path and _is_unbegun(self._path):
            self.status.say(f"Waiting for the first frame in {self._path}. Start the camera.")
        elif following and following.follower.problem:
            self.status.say(f"Waiting for frames. {following.follower.problem}", "unsure")
        else:
            self.status.say("More frames will sharpen it." if update and update.quality else "", "unsure")
        self.native.setHidden(not self.status.value)

    def _follow_stack(self) -> None:
        stack, layer, settings = self._inputs.stack(), self._inputs.layer.value, self._form.read()
        if source := stack.origin.source:  # the layer holds only what was there when it was opened
            path = source.paths[0].parent if len(source.paths) > 1 else source.paths[0]
            follower = Follower(path, source.select, source.frame_axis, source.variable)
            self._start(Session(stack.origin.name, layer), follower, settings, path)
        else:
            self._start(Session(stack.origin.name, layer, stack), LayerFollower(layer, stack), settings, None)

    def _follow_path(self, *, is_folder: bool) -> None:
        if path := dialogs.source_to_follow(self, is_folder):
            self._start(Session(Path(path).stem), Follower(path), self._form.read_shared(), Path(path))

    def _start(self, session: Session, follower: Follower, settings: Settings, path: Path | None) -> None:
        self._path = path
        self.controller.start(session, partial(Following, follower, settings), self._form.take_display())


def _is_unbegun(path: Path) -> bool:
    """Whether it is missing or an empty folder, as is normal before the camera starts."""
    return not os.path.lexists(path) or (path.is_dir() and not any(path.glob("[!.]*")))
