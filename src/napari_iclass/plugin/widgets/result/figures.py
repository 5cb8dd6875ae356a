"""The figures behind a verdict: its tally, the repairs, the resolution reached and the movement undone."""

import numpy as np

from napari_iclass.plugin.widgets.parts import Fold, Text, column
from napari_iclass.plugin.widgets.plot import BLUE, GREEN, Curve, Plot
from napari_iclass.result import Result

STILL = 0.5  # camera pixels; less movement than this blurs nothing


class Figures(Fold):
    def __init__(self) -> None:
        self.message, self.repairs = Text(), Text()
        self.resolution, self.movement = Plot(height=110), Plot(height=110)
        content = column(self.message, self.repairs)
        for plot in (self.resolution, self.movement):
            content.native.layout().addWidget(plot)
        self.resolution.setToolTip(
            "The upright line is the finest period in which two halves of the frames agree."
        )
        self.movement.setToolTip("Where each frame lay before it was aligned.")
        super().__init__("Numbers behind the verdict", content)

    def describe(self, result: Result | None) -> None:
        self.native.setHidden(result is None)
        if result:
            repairs = "; ".join(result.repairs.describe())
            self.annotate("repairs" if repairs else "")
            self.message.say(f"{result.verdict.message} Ran on: {result.device.split(' (')[0]}.")
            self.repairs.say(f"Repairs: {repairs}." if repairs else "")
            self.resolution.setHidden(not self._show_resolution(result))
            self.movement.setHidden(not self._show_movement(result))

    def _show_resolution(self, result: Result) -> bool:
        if (found := result.resolution) is None:
            return False
        # Without a unit the figure is in the camera's pixels, also after a low-pass.
        unit, pixel = result.calibration.unit, max(map(abs, result.calibration.pixel_size))
        reached = f"{found.period * pixel:.3g} {unit or 'pixels'}" if found.period else "nothing resolved"
        step = found.frequencies[1] - found.frequencies[0] if len(found.frequencies) > 1 else 1
        self.resolution.draw(
            Curve(f"Resolution: {reached}", BLUE, found.correlation),
            along=("0", f"cycles per {unit or 'pixel'}", f"{0.5 / pixel:.2g}"),
            level=found.threshold,
            limit=(1 / found.period - found.frequencies[0]) / step + 0.5 if found.period else None,
        )
        return True

    def _show_movement(self, result: Result) -> bool:
        if result.shifts is None or (span := float(np.ptp(result.shifts, axis=0).max())) < STILL:
            return False
        heights, ends = (result.shifts - result.shifts.min(axis=0)) / span, ("0", f"{span:.1f}")
        self.movement.draw(
            Curve("Movement in pixels: y", BLUE, heights[:, 0].tolist(), ends),
            Curve("x", GREEN, heights[:, 1].tolist(), ends),
            along=("1", "frame", str(len(heights))),
        )
        return True
