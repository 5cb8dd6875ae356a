"""The σ slider with its number box, the reweighting and the Auto button."""

import math
from contextlib import suppress

from magicgui.widgets import Slider
from qtpy.QtWidgets import QLineEdit, QSlider

from napari_iclass.core.imaging.reweighting import SIGMA_RANGE
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.outputs import has_own_contrast
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.widgets.parts import Choice, Panel, caption, column, row
from napari_iclass.result import Result

NOTCHES = 50  # of the slider, to a decade
SIGMA_TIP = (
    "How strongly the haze is removed. A smaller σ is sharper but noisier; a large one corrects only the "
    "phase. The solver does not run again."
)
AUTO_TIP = "Go back to the σ, reweighting and contrast chosen from the data."
REWEIGHTING_TIP = "The reweighting: how the haze is removed. In brackets is its name in scripts and files."
REWEIGHTING_LABELS = {
    "restored": "Least grain",
    "balanced": "From the variance",
    "image": "Sparse or dim sample",
    "frames": "Dense sample, slow",
}


class SigmaControl(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        low, high = SIGMA_RANGE
        tip = as_tooltip(SIGMA_TIP)
        self.slider = Slider(min=_notch(low), max=_notch(high), readout=False, tooltip=tip)
        self.box = QLineEdit()
        self.box.setToolTip(tip)
        self.box.setFixedWidth(64)
        self.auto = self.button("Automatic", AUTO_TIP, self._go_automatic)
        self.reweighting = Choice(tooltip=REWEIGHTING_TIP)
        ends = row(caption("sharper"), caption("smoother"))
        ends.native.layout().insertStretch(1)
        ends.native.setStyleSheet("QLabel { font-size: 8pt; }")
        scale = column(self.slider, ends)
        scale.native.layout().setSpacing(0)
        slider_row = row(caption("σ"), scale)
        slider_row.native.layout().addWidget(self.box)
        self.extend([slider_row, row(self.reweighting, self.auto)])
        self.handle = self.slider.native.findChild(QSlider)
        self.handle.setPageStep(NOTCHES // 2)
        self.slider.changed.connect(self._slide)
        self.handle.sliderReleased.connect(self._release)
        self.box.editingFinished.connect(self._read_box)
        self.reweighting.changed.connect(self._set_reweighting)

    def refresh(self) -> None:
        session = self.controller.session
        if session is None or (solution := session.solution) is None:
            return
        if isinstance(solution, Result):
            sigma, kind = solution.display(session.sigma, session.reweighting)
        elif session.shown:
            sigma, kind = session.sigma or session.shown[0], session.reweighting or session.shown[1]
        else:
            return
        layers = self.controller.outputs.layers(session).values()
        self.auto.enabled = bool(session.sigma or session.reweighting) or any(map(has_own_contrast, layers))
        self.reweighting.offer(
            [(f"{REWEIGHTING_LABELS.get(each, each)} ({each})", each) for each in solution.reweightings]
        )
        self.reweighting.choose(kind)
        if not self.box.isModified() and self.box.text() != f"{sigma:g}":  # a run must not wipe what is typed
            self.box.setText(f"{sigma:g}")
        if not self.handle.isSliderDown():
            with self.slider.changed.blocked():
                self.slider.min, self.slider.max = map(_notch, solution.sigma_range)
                self.handle.setValue(_notch(sigma))

    def _read_box(self) -> None:
        """It reads 1e-3 and 0,001 as well as 0.001. Anything else gives way to the present σ."""
        was_typed, (low, high) = self.box.isModified(), SIGMA_RANGE
        self.box.setModified(False)
        with suppress(ValueError):
            if was_typed and (sigma := float(self.box.text().replace(",", "."))) >= 0:
                self._set_sigma(min(max(sigma, low), high))
        self.refresh()

    def _slide(self, notch: int) -> None:
        self._set_sigma(float(f"{10 ** (notch / NOTCHES):.2g}"))

    def _release(self) -> None:
        if (session := self.controller.session) and session.sigma:
            self._set_sigma(session.sigma)

    def _set_sigma(self, sigma: float) -> None:
        with self.controller.reporting(self):
            self.controller.display(sigma, self.reweighting.value, dragging=self.handle.isSliderDown())

    def _set_reweighting(self) -> None:
        """Each reweighting has its own scale of σ, so it starts from its own automatic value."""
        with self.controller.reporting(self):
            self.controller.display(None, self.reweighting.value)

    def _go_automatic(self) -> None:
        if session := self.controller.session:
            self.controller.outputs.reset_contrast(session)
        self.controller.display(None, None)


def _notch(sigma: float) -> int:
    return round(NOTCHES * math.log10(sigma))
