"""Other views of a result: the small pictures that go with it, and the uncorrected image laid over it."""

from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, Slider
from napari.layers import Image
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QSizePolicy, QToolButton

from napari_iclass.io.saving.film import LazyFilm
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Worker
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.outputs import look_at, world_per_unit
from napari_iclass.plugin.inputs.layer_stack import index_in_view, pixels_of
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.pictures import BEFORE, CAMERA, FILM, IMAGE, PHASE_MASK, PLANES, RAW, TRUTH, Picture
from napari_iclass.plugin.session import OUTPUT_KEY, Session, output_of
from napari_iclass.plugin.widgets.parts import Panel, Text, row

SIZE, PLACES = QSize(100, 92), 3  # in screen pixels, and how many fit across the dock
FITTED = Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
NOTCHES = 200
TIP = "Lay the uncorrected image over the left of the result. The slider moves the line between them."


class Inset(QToolButton):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.worker, self._controller = Worker(), controller
        self._target: tuple[Session | None, str] = None, ""
        self._source: tuple[Any, ...] = (None,)
        self.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setFixedHeight(SIZE.height() + 24)
        self.setIconSize(SIZE)
        self.clicked.connect(lambda: controller.show(*self._target))

    def follow(self, session: Session | None, kind: str = "", caption: str = "") -> None:
        """The pixels are read off the GUI thread, since they may be on a slow disk."""
        layer = self._controller.outputs.companions(session).get(kind) if session else None
        if layer is None or self._target != (session, kind):  # no picture stays under another's caption
            self._target, self._source = (session, kind), (None,)
            self.worker.cancel()
            self.setIcon(QIcon())
        self.setText(caption)
        self.setEnabled(layer is not None)
        if layer is None:
            return
        pixels, (low, high), colormap = pixels_of(layer), layer.contrast_limits, layer.colormap
        index, output = index_in_view(layer, self._controller.viewer.dims.point, None), output_of(layer)
        box = output.picture.subject.box if output and output.picture.subject else ()
        self.setToolTip(as_tooltip(f"{layer.name}. Click to see it large."))

        def work(_: object) -> QImage:
            plane = np.asarray(pixels[index])[box]
            step = 1 + max(plane.shape[:2]) // (4 * SIZE.width())
            values = np.nan_to_num((plane[::step, ::step] - np.float32(low)) / (high - low)).clip(0, 1)
            colours = values if values.ndim == 3 else colormap.map(values.ravel()).reshape(*values.shape, 4)
            data, (height, width) = (255 * colours[..., :3]).astype(np.uint8).tobytes(), values.shape[:2]
            whole = QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888).copy()
            return whole.scaled(SIZE, *FITTED)

        if pixels is not self._source[0] or self._source[1:] != (index, low, high, colormap.name):
            self._source = pixels, index, low, high, colormap.name
            self.worker.submit(work, lambda small: self.setIcon(QIcon(QPixmap.fromImage(small))), id)


class Insets(Panel):
    """Under them stands what keeps the result from being seen well, with the button that mends it."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.places, self._strip, self.note = [Inset(controller) for _ in range(PLACES)], row(), Text()
        for inset in self.places:
            self._strip.native.layout().addWidget(inset, 1)
        self.stack: Image | None = None  # the chosen one
        self._cover: Any = None
        self._object: Any = None
        self.uncover = self.button("Hide it", "", lambda: setattr(self._cover, "visible", False))
        self.zoom = self.button("Zoom to the object", "", lambda: look_at(controller.viewer, *self._object))
        self.extend([self._strip, self.note, self.uncover, self.zoom])

    def refresh(self) -> None:
        outputs, session = self.controller.outputs, self.controller.session
        small, front = (self._choose(session), outputs.front(session) or "") if session else ([], RAW)
        for inset, entry in zip(self.places, [*small, *[(None,)] * PLACES], strict=False):
            inset.follow(*entry)
        own: Any = outputs.companions(session) if session else {RAW: self.stack}
        self._cover = outputs.cover(own[front]) if own.get(front) in outputs.viewer.layers else None
        self.note.say(f"{self._cover.name} covers {own[front].name}." if self._cover else "", "unsure")
        subject: Any = image.metadata[OUTPUT_KEY].picture.subject if (image := own.get(IMAGE)) else None
        is_small = self.controller.at_rest and subject and image.data[subject.box].size < image.data.size
        self._object = (image, subject.box) if is_small else None
        for part, needed in ((self._strip, session), (self.uncover, self._cover), (self.zoom, is_small)):
            part.native.setHidden(not needed)

    def _choose(self, session: Session) -> list[tuple[Any, ...]]:
        """The pictures that are not on the canvas, the most wanted first."""
        own, front = self.controller.outputs.companions(session), self.controller.outputs.front(session)
        tool = session.together if front in session.together else []
        raw = CAMERA if CAMERA in own else RAW
        kinds = dict.fromkeys([*tool, session.main, PLANES, raw, PHASE_MASK, TRUTH, *pictures.EXTRAS])
        unseen = [kind for kind in kinds if kind in own and kind != front]
        small = [(session, kind, kind.replace(IMAGE, "result")) for kind in unseen]
        rivals = [(each, each.main, f"result #{each.number}") for each in self.controller.rivals_of(session)]
        return small if tool else small[:2] + rivals + small[2:]


class Wipe(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, layout="horizontal")
        self.on = CheckBox(text="Before / after", tooltip=as_tooltip(TIP))
        self.slider = Slider(value=NOTCHES // 2, min=0, max=NOTCHES, readout=False, tooltip=as_tooltip(TIP))
        self.extend([self.on, self.slider])
        self.on.changed.connect(lambda on: self._draw() if on else controller.show(controller.session))
        self.slider.changed.connect(lambda: self._draw(through_object=False))

    def refresh(self) -> None:
        controller, session = self.controller, self.controller.session
        self.enabled = controller.at_rest
        with self.on.changed.blocked():
            self.on.value = session is not None and controller.outputs.front(session) == BEFORE

    def _draw(self, *, through_object: bool = True) -> None:
        """The slider spans the columns in view."""
        viewer, session = self.controller.viewer, self.controller.session
        if session is None or (image := self.controller.outputs.layers(session).get(IMAGE)) is None:
            return
        camera, scale = viewer.scene.camera, world_per_unit(viewer, image)
        reach = np.array([0, viewer.canvas.size[1] / 2 / camera.zoom])
        ends = [image.world_to_data((camera.center[1:] + side * reach) / scale)[1] for side in (-1, 1)]
        left, right = np.clip(sorted(ends), 0, image.data.shape[1] - 1).tolist()
        with self.controller.reporting(self), self.slider.changed.blocked():
            if through_object:
                middle = image.metadata[OUTPUT_KEY].picture.subject.column
                share = (middle - left) / (right - left) if left < middle < right else 0.5
                self.slider.value = round(NOTCHES * share)
            column = left + (right - left) * self.slider.value / NOTCHES
            self.controller.outputs.put(session, BEFORE, _before(session, column))
            self.controller.show(session, BEFORE)


def _before(session: Session, column: float) -> Picture:
    """Up to that column of the result, where it ends in a bright line. A film gets its raw frames."""
    result, stack = session.settled(), session.stack if session.main == FILM else None
    frames = stack.frames if stack else result.confocal[None]
    grid = stack.origin.calibration if stack else result.calibration
    (count, height, side), x = frames.shape, result.calibration.resampled((0, column)).origin[1]
    width = int(np.clip(round((x - grid.origin[1]) / grid.pixel_size[1]) + 1, 2, side))
    picture = pictures.raw(frames[count // 2], grid)

    def cut(number: int) -> np.ndarray:
        part = np.array(frames[number][:, :width], np.float32)
        part[:, -1 - side // 1000 :] = picture.extremes[1]
        return part

    return replace(picture, data=LazyFilm(cut, count, (height, width)).as_dask() if stack else cut(0))
