"""The uncorrected image, drawn over the result up to a line that the user moves."""

import numpy as np
from magicgui.widgets import CheckBox, Slider
from napari.layers import Image

from napari_iclass.plugin import pictures
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.framing import world_per_unit
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.pictures import BEFORE, IMAGE
from napari_iclass.plugin.session import OUTPUT_KEY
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
        if session and not controller.outputs.stage.busy:
            is_over = controller.outputs.are_visible(session, (BEFORE, IMAGE))
            with self.on.changed.blocked():
                self.on.value = is_over and not controller.viewer.canvas.grid.enabled

    def _toggle(self, shown: bool) -> None:
        if shown:
            self._draw(through_object=True)
        elif session := self.controller.session:
            self.controller.outputs.arrange(session, moves_camera=False)

    def _draw(self, *, through_object: bool) -> None:
        """The slider spans the columns in view."""
        outputs, session = self.controller.outputs, self.controller.session
        if session is None or (image := outputs.layers(session).get(IMAGE)) is None:
            return
        with self.controller.reporting(self), self.on.changed.blocked(), self.slider.changed.blocked():
            result, self.on.value = session.settled(), True
            left, right = self._columns_in_view(image)
            if through_object:
                middle = image.metadata[OUTPUT_KEY].picture.subject.column
                share = (middle - left) / (right - left) if left < middle < right else 0.5
                self.slider.value = round(NOTCHES * share)
            column = round(left + (right - left) * self.slider.value / NOTCHES)
            part = pictures.wipe(pictures.intensity(result.confocal, result.calibration), column)
            outputs.show_only(session, {BEFORE: part}, over_image=True)

    def _columns_in_view(self, image: Image) -> list[float]:
        viewer, last = self.controller.viewer, image.data.shape[1] - 1
        if not image.visible:  # the view is about to turn to the object
            columns = image.metadata[OUTPUT_KEY].picture.subject.box[1]
            return [columns.start, columns.stop - 1]
        camera, scale = viewer.scene.camera, world_per_unit(viewer, image)
        reach = np.array([0, viewer.canvas.size[1] / 2 / camera.zoom])
        ends = [image.world_to_data((camera.center[1:] + side * reach) / scale)[1] for side in (-1, 1)]
        return np.clip(sorted(ends), 0, last).tolist()
