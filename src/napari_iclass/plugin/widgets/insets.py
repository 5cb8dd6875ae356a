"""Small pictures beside the canvas: the layers that go with the result, while they are hidden.

napari's grid has only cells of one size, which all share one zoom.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QRect, Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPaintEvent
from qtpy.QtWidgets import QAbstractButton, QSizePolicy, QVBoxLayout, QWidget

from napari_iclass.plugin.background import Lane
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.stage import View
from napari_iclass.plugin.inputs.layer_stack import index_in_view, pixels_of
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.pictures import IMAGE

WIDTH = 140  # screen pixels


class Inset(QAbstractButton):
    def __init__(self, layer: Image, enlarge: Callable[[Image], None]) -> None:
        super().__init__()
        self.picture, self.lane = QImage(), Lane()
        self._source: tuple[Any, ...] = (None,)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setMaximumHeight(WIDTH + 24)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.clicked.connect(lambda: enlarge(layer))

    def follow(self, layer: Image, index: tuple[int | None, ...]) -> None:
        """The pixels are read off the GUI thread, since they may be on a slow disk."""
        pixels, limits, colormap, rgb = pixels_of(layer), layer.contrast_limits, layer.colormap, layer.rgb
        if pixels is self._source[0] and self._source[1:] == (index, limits, colormap.name):
            return
        self._source, (low, high) = (pixels, index, limits, colormap.name), limits

        def work(_: object) -> QImage:
            plane = np.asarray(pixels[index])
            step = 1 + max(plane.shape[:2]) // (4 * WIDTH)
            values = np.nan_to_num((plane[::step, ::step] - np.float32(low)) / (high - low)).clip(0, 1)
            colours = values if rgb else colormap.map(np.linspace(0, 1, 256))[(255 * values).astype(np.uint8)]
            data, (height, width) = (255 * colours[..., :3]).astype(np.uint8).tobytes(), values.shape[:2]
            return QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888).copy()

        self.lane.submit(work, self._show, lambda _: self._show(QImage()))

    def _show(self, picture: QImage) -> None:
        self.picture = picture
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter, line = QPainter(self), self.fontMetrics().height() + 4
        painter.drawText(0, line - 6, self.text())
        room = QRect(0, line, self.width(), self.height() - line)
        painter.fillRect(room, QColor("black"))
        if not self.picture.isNull():
            small = self.picture.scaled(
                room.size(), Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
            )
            painter.drawImage(room.center() - small.rect().center(), small)
        painter.end()


class Insets(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._column = controller, QVBoxLayout(self)
        self.shown: dict[Image, Inset] = {}
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.addStretch()
        self.setFixedWidth(WIDTH)
        controller.changed.connect(self.refresh)

    def refresh(self) -> None:
        controller, session = self._controller, self._controller.session
        layers = controller.outputs.companions(session) if session else {}
        hidden = [layer for layer in layers if not layer.visible]
        for layer in self.shown.keys() - set(hidden):
            gone = self.shown.pop(layer)
            gone.lane.cancel()
            self._column.removeWidget(gone)
            gone.hide()
            gone.deleteLater()
        for place, layer in enumerate(hidden):
            if layer not in self.shown:
                self.shown[layer] = Inset(layer, self._enlarge)
                self._column.insertWidget(place, self.shown[layer], 1)
            inset = self.shown[layer]
            inset.setText(layers[layer])
            inset.setToolTip(as_tooltip(f"{layer.name}. Click to see it large."))
            inset.follow(layer, index_in_view(layer, controller.viewer.dims.point, None))
        self.setVisible(bool(layers) and self.parent() is not None)

    def _enlarge(self, layer: Image) -> None:
        outputs, session = self._controller.outputs, self._controller.session
        if session and layer is outputs.layers(session).get(IMAGE):
            outputs.arrange(session)
        else:
            outputs.stage.show(View(lambda: [layer]))
