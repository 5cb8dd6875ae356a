"""Click a pixel to see that column of the virtual reflection matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox

from napari_iclass.core.calibration import Calibration
from napari_iclass.errors import InputError
from napari_iclass.io.saving.subject import Subject
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.view import world_per_unit
from napari_iclass.plugin.pictures import IMAGE, Picture
from napari_iclass.plugin.widgets.panel import Tool

POINT, BEFORE, PHASE_ONLY, AFTER = "explored point", "column before", "column, phase only", "column after"
DARK = 0.15  # of the contrast range: what looks black on screen
REACH = 32  # pixels around the point
CLICK_SLACK = 4  # screen pixels; a longer move is a pan


class ExplorerTool(Tool):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.armed = CheckBox(text="Click on the image to explore")
        introduction = "The image of a virtual point source at any pixel, before and after correction."
        self.introduce(introduction, self.armed)
        self.armed.changed.connect(self._arm)

    def refresh(self) -> None:
        if self.decline("frames"):
            self.armed.value = False
        self.armed.enabled = not self.declined

    def halt(self) -> None:
        super().halt()
        self._listen(False)

    def explore(self, position: tuple[float, ...]) -> None:
        """`position` is in world coordinates."""
        session, outputs = self.finished_session(), self.controller.outputs
        result, layer = session.settled(), outputs.layers(session).get(IMAGE)
        if layer is None:
            raise InputError("The I-CLASS layer was deleted. Move the σ slider to bring it back.")
        scale = world_per_unit(self.controller.viewer, layer)
        y, x = (round(at) for at in layer.world_to_data(np.divide(position, scale)))
        low, high = layer.contrast_limits
        image = Picture(layer.data, (low, high), (low, high), result.calibration)

        def work(task: Task) -> dict[str, Picture]:
            with session.holding_frames(result):
                before, phase_only = result.column(y, x)
                columns = {BEFORE: before, PHASE_ONLY: phase_only, AFTER: result.focused_column(y, x)}
            around = _around(y, x, result.shape)
            made = {
                kind: _from_zero_to_peak(each, result.calibration, around) for kind, each in columns.items()
            }
            return {POINT: pictures.marked(image, y, x), **made}

        def done(made: dict[str, Picture]) -> None:
            if session.solution is result:
                self.show_pictures(session, made)
                is_dark = image.data[y, x] < low + DARK * (high - low)
                hint = " The image is dark there, so expect no spot. Click something bright." * bool(is_dark)
                self.status.say(f"Point source at y = {y}, x = {x}.{hint}")

        self.start(work, done)

    def _arm(self, armed: bool) -> None:
        self._listen(armed)
        session, outputs = self.session, self.controller.outputs
        if session and not armed and outputs.front(session) in (POINT, BEFORE, PHASE_ONLY, AFTER):
            self.controller.show(session)

    def _listen(self, listening: bool) -> None:
        callbacks = self.controller.viewer.mouse_drag_callbacks
        if self._on_mouse in callbacks:
            callbacks.remove(self._on_mouse)
        if listening:
            callbacks.append(self._on_mouse)

    def _on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        pressed, position = np.array(event.pos), tuple(event.position)
        yield
        while event.type == "mouse_move":
            yield
        if np.abs(np.array(event.pos) - pressed).max() <= CLICK_SLACK:
            with self.controller.reporting(self):
                self.explore(position)


def _around(y: int, x: int, shape: tuple[int, int]) -> Subject:
    """The part of a column that its small picture shows."""
    rows, columns = (
        slice(max(at - REACH, 0), min(at + REACH + 1, side)) for at, side in zip((y, x), shape, strict=True)
    )
    return Subject((rows, columns), x, (0, 1))


def _from_zero_to_peak(column: np.ndarray, calibration: Calibration, subject: Subject) -> Picture:
    peak = abs(float(column.max())) or 1.0
    extremes = min(float(column.min()), 0.0), peak
    return Picture(column, (0.0, peak), extremes, calibration, "inferno", subject=subject)
