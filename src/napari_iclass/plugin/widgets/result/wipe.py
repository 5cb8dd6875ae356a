"""The uncorrected image, drawn over the result up to a line that the user moves."""

from dataclasses import replace

import numpy as np
from magicgui.widgets import CheckBox, Slider
from napari.layers import Image

from napari_iclass.io.saving.film import LazyFilm
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.view import world_per_unit
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.pictures import BEFORE, FILM, IMAGE, Picture, intensity
from napari_iclass.plugin.session import OUTPUT_KEY, Session
from napari_iclass.plugin.widgets.panel import Panel

NOTCHES = 200
TIP = "Lay the uncorrected image over the left of the result. The slider moves the line between them."


class Wipe(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, layout="horizontal")
        self.on = CheckBox(text="Before / after", tooltip=as_tooltip(TIP))
        self.slider = Slider(value=NOTCHES // 2, min=0, max=NOTCHES, readout=False, tooltip=as_tooltip(TIP))
        self.extend([self.on, self.slider])
        self.on.changed.connect(self._toggle)
        self.slider.changed.connect(lambda: self._draw(through_object=False))

    def refresh(self) -> None:
        controller, session = self.controller, self.controller.session
        self.enabled = controller.at_rest
        with self.on.changed.blocked():
            self.on.value = session is not None and controller.outputs.front(session) == BEFORE

    def _toggle(self, shown: bool) -> None:
        if shown:
            self._draw(through_object=True)
        else:
            self.controller.show(self.controller.session)

    def _draw(self, *, through_object: bool) -> None:
        """The slider spans the columns in view."""
        outputs, session = self.controller.outputs, self.controller.session
        if session is None or (image := outputs.layers(session).get(IMAGE)) is None:
            return
        with self.controller.reporting(self), self.slider.changed.blocked():
            left, right = self._columns_in_view(image)
            if through_object:
                middle = image.metadata[OUTPUT_KEY].picture.subject.column
                share = (middle - left) / (right - left) if left < middle < right else 0.5
                self.slider.value = round(NOTCHES * share)
            outputs.put(
                session, BEFORE, _before(session, left + (right - left) * self.slider.value / NOTCHES)
            )
            self.controller.show(session, BEFORE)

    def _columns_in_view(self, image: Image) -> list[float]:
        viewer = self.controller.viewer
        camera, scale = viewer.scene.camera, world_per_unit(viewer, image)
        reach = np.array([0, viewer.canvas.size[1] / 2 / camera.zoom])
        ends = [image.world_to_data((camera.center[1:] + side * reach) / scale)[1] for side in (-1, 1)]
        return np.clip(sorted(ends), 0, image.data.shape[1] - 1).tolist()


def _before(session: Session, column: float) -> Picture:
    """Up to that column of the result, where it ends in a bright line. A film gets its raw frames."""
    result, stack = session.settled(), session.stack if session.main == FILM else None
    picture = intensity(result.confocal, result.calibration)

    def cut(image: np.ndarray) -> np.ndarray:
        part = np.array(image[:, :width], np.float32)
        part[:, -1 - image.shape[1] // 1000 :] = picture.extremes[1]
        return part

    if stack is None:
        width = max(2, round(column) + 1)
        return replace(picture, data=cut(picture.data))
    frames, raw, (count, height, side) = stack.frames, stack.origin.calibration, stack.frames.shape
    x = result.calibration.resampled((0, column)).origin[1]
    width = int(np.clip(round((x - raw.origin[1]) / raw.pixel_size[1]) + 1, 2, side))
    picture = intensity(np.nan_to_num(np.asarray(frames[count // 2], np.float32)), raw)
    return replace(
        picture, data=LazyFilm(lambda number: cut(frames[number]), count, (height, width)).as_dask()
    )
