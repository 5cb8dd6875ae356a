"""Following a recording: the choice of what to follow, and the banner."""

import os
from functools import partial
from pathlib import Path

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QMenu

from napari_iclass.core.settings import Settings
from napari_iclass.io.following import Follower
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.inputs.layer_stack import LayerFollower
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.run import Following
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.input_panel import InputPanel
from napari_iclass.plugin.widgets.panel import Panel
from napari_iclass.plugin.widgets.settings_form import SettingsForm

TIP = "Reconstruct while the camera records, and say when there are enough frames."


class FollowPanel(Panel):
    def __init__(self, controller: Controller, inputs: InputPanel, form: SettingsForm) -> None:
        super().__init__(controller)
        self._inputs, self._form, self.menu = inputs, form, QMenu(self.native)
        self._path: Path | None = None
        reported = controller.reporting()
        self.menu.addAction("The chosen stack", reported(lambda: self._follow_stack()))
        self.menu.addAction("A folder or a Zarr…", reported(lambda: self._follow_path(is_folder=True)))
        self.menu.addAction("A TIFF file…", reported(lambda: self._follow_path(is_folder=False)))
        self.choose = PushButton(text="Follow", tooltip=as_tooltip(TIP))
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
        stack, layer, form = self._inputs.stack(), self._inputs.layer.value, self._form
        if source := stack.origin.source:  # the layer holds only what was there when it was opened
            path = source.paths[0].parent if len(source.paths) > 1 else source.paths[0]
            follower = Follower(path, source.select, source.frame_axis, source.variable)
            self._start(Session(stack.origin.name, layer), follower, form.read(), path)
        else:
            self._start(Session(stack.origin.name, layer, stack), LayerFollower(layer, stack), form.read())

    def _follow_path(self, *, is_folder: bool) -> None:
        if path := dialogs.source_to_follow(self, is_folder):
            self._start(Session(Path(path).stem), Follower(path), self._form.read_shared(), Path(path))

    def _start(
        self, session: Session, follower: Follower, settings: Settings, path: Path | None = None
    ) -> None:
        self._path = path
        self.controller.start(session, partial(Following, follower, settings), self._form.take_display())


def _is_unbegun(path: Path) -> bool:
    """Whether it is missing or an empty folder, as is normal before the camera starts."""
    return not os.path.lexists(path) or (path.is_dir() and not any(path.glob("[!.]*")))
