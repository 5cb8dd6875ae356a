"""Small pictures of what goes with the result and is not on the canvas. A click puts one there."""

from typing import Any

import numpy as np
from magicgui.widgets import Container
from napari.layers import Image
from qtpy.QtCore import QRect, Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPaintEvent
from qtpy.QtWidgets import QPushButton, QSizePolicy

from napari_iclass.plugin.background import Lane
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.view import look_at
from napari_iclass.plugin.inputs.layer_stack import index_in_view, pixels_of
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.pictures import CAMERA, EXTRAS, IMAGE, PHASE_MASK, PLANES, RAW, TRUTH
from napari_iclass.plugin.session import Session, output_of
from napari_iclass.plugin.widgets.panel import Panel
from napari_iclass.plugin.widgets.parts import Text, row

SIDE, PLACES = 96, 3  # screen pixels, and how many fit across the dock


class Inset(QPushButton):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self.picture, self.lane = QImage(), Lane()
        self._target: tuple[Session | None, str] = None, ""
        self._source: tuple[Any, ...] = (None,)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setFixedHeight(SIDE + 20)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.clicked.connect(lambda: controller.show(*self._target))

    def follow(self, session: Session, kind: str, layer: Image, point: tuple[float, ...]) -> None:
        """The pixels are read off the GUI thread, since they may be on a slow disk."""
        pixels, limits, colormap, rgb = pixels_of(layer), layer.contrast_limits, layer.colormap, layer.rgb
        self._target, index, output = (session, kind), index_in_view(layer, point, None), output_of(layer)
        self.setToolTip(as_tooltip(f"{layer.name}. Click to see it large."))
        if pixels is self._source[0] and self._source[1:] == (index, limits, colormap.name):
            return
        self._source, (low, high) = (pixels, index, limits, colormap.name), limits
        box = output.picture.subject.box if output and output.picture.subject else ()

        def work(_: object) -> QImage:
            plane = np.asarray(pixels[index])[box]
            step = 1 + max(plane.shape[:2]) // (4 * SIDE)
            values = np.nan_to_num((plane[::step, ::step] - np.float32(low)) / (high - low)).clip(0, 1)
            colours = values if rgb else colormap.map(np.linspace(0, 1, 256))[(255 * values).astype(np.uint8)]
            data, (height, width) = (255 * colours[..., :3]).astype(np.uint8).tobytes(), values.shape[:2]
            return QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888).copy()

        self.lane.submit(work, self._show, lambda _: self._show(QImage()))

    def clear(self) -> None:
        self.lane.cancel()
        self.picture, self._target, self._source = QImage(), (None, ""), (None,)

    def _show(self, picture: QImage) -> None:
        self.picture = picture
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter, room = QPainter(self), QRect(0, self.height() - SIDE, self.width(), SIDE)
        painter.drawText(
            1,
            room.top() - 5,
            self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideLeft, self.width()),
        )
        painter.fillRect(room, QColor("black"))
        if not self.picture.isNull():
            small = self.picture.scaled(
                room.size(), Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
            )
            painter.drawImage(room.center() - small.rect().center(), small)
        if self.hasFocus():
            painter.drawRect(self.rect().adjusted(0, 0, -1, -1))
        painter.end()


class Insets(Panel):
    """Under them stands what keeps the result from being seen well, with the button that mends it."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.places, self._strip = [Inset(controller) for _ in range(PLACES)], row()
        for inset in self.places:
            self._strip.native.layout().addWidget(inset, 1)
        self.stack: Image | None = None  # the chosen one
        self.note, self.uncover = Text(), self.button("Hide it", "Turn that layer's eye off.", self._uncover)
        self.zoom = self.button("Zoom to the object", "It fills only a small part of the field.", self._zoom)
        self._note_row: Container = row(self.note, self.uncover)
        self._note_row.native.layout().setStretch(0, 1)
        self.extend([self._strip, self._note_row, self.zoom])

    def refresh(self) -> None:
        controller, session = self.controller, self.controller.session
        small = self._choose(session) if session else []
        self._strip.native.setHidden(session is None)
        for inset, entry in zip(self.places, [*small, *[None] * PLACES], strict=False):
            inset.setEnabled(entry is not None)
            inset.setText(entry[0] if entry else "")
            if entry:
                inset.follow(*entry[1:], controller.viewer.dims.point)
            else:
                inset.clear()
        front = self._front()
        cover = controller.outputs.cover(front) if front else None
        self._note_row.native.setHidden(cover is None)
        self.note.say(f"{cover.name} covers {front.name}." if cover and front else "", "unsure")
        self.zoom.native.setHidden(not (controller.at_rest and self._object()))

    def _choose(self, session: Session) -> list[tuple[str, Session, str, Image]]:
        """Each with its caption, the most wanted first."""
        outputs, main = self.controller.outputs, session.main
        own, front = outputs.companions(session), outputs.front(session)
        rivals = [(each, outputs.layers(each).get(IMAGE)) for each in self.controller.rivals_of(session)]
        others = [(f"result #{each.number}", each, each.main, layer) for each, layer in rivals if layer]
        tool = session.together if front in session.together else []
        kinds = dict.fromkeys(
            [*tool, main, PLANES, CAMERA if CAMERA in own else RAW, PHASE_MASK, TRUTH, *EXTRAS]
        )
        captions = {IMAGE: "result"}
        small = [
            (captions.get(kind, kind), session, kind, own[kind])
            for kind in kinds
            if kind in own and kind != front
        ]
        return [*small[: max(2, len(tool) - 1)], *others, *small[max(2, len(tool) - 1) :]]

    def _front(self) -> Image | None:
        outputs, session = self.controller.outputs, self.controller.session
        if session is None:
            return self.stack if self.stack in outputs.viewer.layers else None
        return outputs.companions(session).get(outputs.front(session) or "")

    def _object(self) -> tuple[Image, tuple[slice, slice]] | None:
        """The result's, if it is small."""
        session = self.controller.session
        image = self.controller.outputs.layers(session).get(IMAGE) if session else None
        subject = output.picture.subject if image and (output := output_of(image)) else None
        return (
            (image, subject.box)
            if image and subject and image.data[subject.box].size < image.data.size
            else None
        )

    def _zoom(self) -> None:
        if found := self._object():
            look_at(self.controller.viewer, *found)

    def _uncover(self) -> None:
        if (front := self._front()) and (cover := self.controller.outputs.cover(front)):
            cover.visible = False
