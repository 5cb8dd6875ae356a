"""Small line plots, painted in the theme's own text colour."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qtpy.QtCore import QEvent, QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

BLUE, GREEN = "#3d8fe0", "#35a55c"
AXIS_WIDTH = 54  # pixels for its labels
MOST_POINTS = 400  # more than the plot has pixels
Labels = tuple[str, str, str]
Mark = float | None


@dataclass(frozen=True)
class Curve:
    legend: str
    colour: str
    heights: Sequence[float | None]  # from 0 to 1; None leaves a point out
    ends: tuple[str, str] = ("0", "1")  # what those two heights stand for


def log_curve(legend: str, colour: str, values: Sequence[float]) -> Curve:
    """On a logarithmic axis that just holds the values."""
    floor = max(max(values) * 1e-6, 1e-30)
    logs = [math.log(max(value, floor)) for value in values]
    low, high = min(logs), max(logs)
    heights = [(value - low) / (high - low) if high > low else 1.0 for value in logs]
    bottom, top = (float(f"{math.exp(end):.2g}") for end in (low, high))
    return Curve(legend, colour, heights, (f"{bottom:g}", f"{top:g}"))


class Plot(QWidget):
    """All curves share one scale, and every label lies outside their area."""

    pointed = Signal(object)  # the point that the mouse is over, or None once it has left
    picked = Signal(int, int)  # the first and the stop of the points that a drag has crossed

    def __init__(self, height: int) -> None:
        super().__init__()
        self.setFixedHeight(height)
        self.curves: list[Curve] = []
        self.along, self._anchor = ("", "", ""), 0
        self.level: Mark = None
        self.limit: Mark = None
        self.span: tuple[int, int] | None = None

    def draw(self, *curves: Curve, along: Labels, level: Mark = None, limit: Mark = None) -> None:
        """`along` labels the x axis: its start, name and end. Dashed lines mark `level` and `limit`."""
        if (list(curves), along, level, limit) != (self.curves, self.along, self.level, self.limit):
            self.curves, self.along, self.level, self.limit = list(curves), along, level, limit
            self.update()

    @property
    def count(self) -> int:
        return max((len(curve.heights) for curve in self.curves), default=0)

    @property
    def area(self) -> QRectF:
        line = self.fontMetrics().height()
        return QRectF(self.rect()).adjusted(AXIS_WIDTH, line + 10, -8, -line - 2)

    def x_of(self, position: float) -> float:
        """Point `n` lies in the middle between positions `n` and `n + 1`."""
        return self.area.left() + self.area.width() * position / max(self.count, 1)

    def point_at(self, event: QMouseEvent) -> int:
        share = (event.pos().x() - self.area.left()) / self.area.width()
        return min(max(int(share * self.count), 0), self.count - 1)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter, area = QPainter(self), self.area
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        wash = self.palette().color(self.foregroundRole())
        wash.setAlpha(18)
        painter.fillRect(self.rect(), wash)
        self.paint_background(painter)
        align, page = Qt.AlignmentFlag, QRectF(self.rect()).adjusted(4, 2, -4, 0)
        painter.setPen(self.palette().color(self.foregroundRole()))
        painter.drawPolyline(QPolygonF([area.topLeft(), area.bottomLeft(), area.bottomRight()]))
        below = QRectF(area.bottomLeft(), QPointF(area.right(), page.bottom()))
        sides = align.AlignLeft, align.AlignHCenter, align.AlignRight
        for text, side in zip(self.along, sides, strict=True):
            painter.drawText(below, side | align.AlignBottom, text)
        for height, text in self._ticks():
            label = QRectF(0, area.bottom() - area.height() * height - 10, area.left() - 4, 20)
            painter.drawText(label, align.AlignRight | align.AlignVCenter, text)
        for curve, side in zip(self.curves, (align.AlignLeft, align.AlignRight), strict=False):
            known = [
                QPointF(self.x_of(at + 0.5), area.bottom() - area.height() * min(max(height, 0), 1))
                for at, height in enumerate(curve.heights)
                if height is not None
            ]
            colour, points = QColor(curve.colour), QPolygonF(known[:: 1 + len(known) // MOST_POINTS])
            painter.setPen(QPen(colour, 1.5))
            painter.drawPolyline(points)
            painter.drawText(page, side | align.AlignTop, curve.legend)
            if known and curve.heights[-1] is None:  # it was measured no further
                painter.setPen(QPen(colour, 1, Qt.PenStyle.DotLine))
                painter.drawLine(known[-1], QPointF(self.x_of(self.count - 0.5), known[-1].y()))
            if len(known) <= 60:
                painter.setPen(QPen(colour, 3.5, Qt.PenStyle.SolidLine, Qt.PenCapStyle.RoundCap))
                painter.drawPoints(points)
        painter.end()

    def _ticks(self) -> list[tuple[float, str]]:
        """An end of the axis gives way to the level, if they are close."""
        ends = list(zip((0.0, 1.0), self.curves[0].ends, strict=True)) if self.curves else []
        if (level := self.level) is None:
            return ends
        room = self.fontMetrics().height() / self.area.height()
        return [(level, "needed"), *(end for end in ends if abs(end[0] - level) > room)]

    def paint_background(self, painter: QPainter) -> None:
        area, colour = self.area, self.palette().color(self.foregroundRole())
        colour.setAlpha(130)
        painter.setPen(QPen(colour, 1, Qt.PenStyle.DashLine))
        if self.level is not None:
            y = area.bottom() - area.height() * self.level
            painter.drawLine(QPointF(area.left(), y), QPointF(area.right(), y))
        if self.limit is not None:
            x = self.x_of(self.limit)
            painter.drawLine(QPointF(x, area.top()), QPointF(x, area.bottom()))
        if self.span:
            left, right = (self.x_of(min(end, self.count)) for end in self.span)
            colour = QColor(GREEN)
            colour.setAlpha(70)
            painter.fillRect(QRectF(left, area.top() - 3, right - left, area.height() + 7), colour)

    def mousePressEvent(self, event: Any) -> None:
        self._anchor = self.point_at(event)
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: Any) -> None:
        if self.count:
            point = self.point_at(event)
            self.pointed.emit(point)
            self.picked.emit(min(self._anchor, point), max(self._anchor, point) + 1)

    def leaveEvent(self, event: QEvent | None) -> None:
        self.pointed.emit(None)
