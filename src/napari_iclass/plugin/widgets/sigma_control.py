"""The σ slider with its number box, the reweighting and the Auto button."""

import math

from magicgui.widgets import Container, Slider
from qtpy.QtCore import QSignalBlocker
from qtpy.QtGui import QValidator
from qtpy.QtWidgets import QDoubleSpinBox, QSlider

from napari_iclass.core.imaging.reweighting import SIGMA_RANGE
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.outputs import has_own_contrast
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.widgets.parts import Choice, button, caption, column, row, tighten
from napari_iclass.result import Result

NOTCHES = 50  # of the slider, to a decade
SIGMA_TIP = (
    "How strongly the haze is removed. A smaller σ is sharper but noisier; a large one corrects only the "
    "phase. The solver does not run again."
)
REWEIGHTING_TIP = "The reweighting: how the haze is removed. In brackets is its name in scripts and files."
REWEIGHTING_LABELS = {
    "restored": "Least grain",
    "balanced": "From the variance",
    "image": "Sparse or dim sample",
    "frames": "Dense sample, slow",
}


class SigmaBox(QDoubleSpinBox):
    """Shows no trailing zeros, and reads 1e-3 and 0,001 as well as 0.001."""

    def __init__(self) -> None:
        super().__init__()
        self.setDecimals(12)
        self.setRange(*SIGMA_RANGE)
        self.setStepType(self.StepType.AdaptiveDecimalStepType)
        self.setKeyboardTracking(False)
        self.setButtonSymbols(self.ButtonSymbols.NoButtons)
        self.setStyleSheet("QAbstractSpinBox { padding: 1px; min-width: 60px; max-width: 60px; }")

    @property
    def is_being_edited(self) -> bool:
        return self.hasFocus() and self.text() != self.textFromValue(self.value())

    def textFromValue(self, value: float) -> str:
        return f"{value:g}"

    def valueFromText(self, text: str | None) -> float:
        try:
            value = float((text or "").replace(",", "."))
        except ValueError:
            return self.value()
        return min(max(value, self.minimum()), self.maximum()) if value >= 0 else self.value()

    def validate(self, text: str | None, position: int) -> tuple[QValidator.State, str, int]:
        is_number = set(text or "") <= set("0123456789.,eE+-")
        return QValidator.State.Acceptable if is_number else QValidator.State.Invalid, text or "", position


class SigmaControl(Container):
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        low, high = SIGMA_RANGE
        tip = as_tooltip(SIGMA_TIP)
        self.slider = Slider(min=_notch(low), max=_notch(high), readout=False, tooltip=tip)
        self.box = SigmaBox()
        self.box.setToolTip(tip)
        self.auto = button(
            "Automatic",
            "Go back to the σ, reweighting and contrast chosen from the data.",
            self._go_automatic,
        )
        self.reweighting = Choice(tooltip=REWEIGHTING_TIP)
        ends = row(caption("sharper"), caption("smoother"))
        ends.native.layout().insertStretch(1)
        ends.native.setStyleSheet("QLabel { font-size: 8pt; }")
        scale = column(self.slider, ends)
        scale.native.layout().setSpacing(0)
        slider_row = row(caption("σ"), scale)
        slider_row.native.layout().addWidget(self.box)
        super().__init__(widgets=[slider_row, row(self.reweighting, self.auto)], labels=False)
        tighten(self)
        self.handle = self.slider.native.findChild(QSlider)
        self.handle.setPageStep(NOTCHES // 2)
        self.slider.changed.connect(self._slide)
        self.handle.sliderReleased.connect(self._release)
        self.box.valueChanged.connect(self._set_sigma)
        self.reweighting.changed.connect(self._set_reweighting)
        controller.changed.connect(self.refresh)

    def refresh(self) -> None:
        session = self._controller.session
        if session is None or (solution := session.solution) is None:
            return
        if isinstance(solution, Result):
            sigma, kind = solution.display(session.sigma, session.reweighting)
        elif session.shown:
            sigma, kind = session.sigma or session.shown[0], session.reweighting or session.shown[1]
        else:
            return
        layers = self._controller.outputs.layers(session).values()
        self.auto.enabled = bool(session.sigma or session.reweighting) or any(map(has_own_contrast, layers))
        self.reweighting.offer(
            [(f"{REWEIGHTING_LABELS.get(each, each)} ({each})", each) for each in solution.reweightings]
        )
        self.reweighting.choose(kind)
        with QSignalBlocker(self.box), self.slider.changed.blocked():
            # A run keeps changing its automatic σ, which must not wipe what is being typed.
            if not self.box.is_being_edited and not math.isclose(sigma, self.box.value()):
                self.box.setValue(sigma)
            if not self.handle.isSliderDown():
                self.handle.setValue(_notch(min(sigma, SIGMA_RANGE[1])))

    def _slide(self, notch: int) -> None:
        self._set_sigma(float(f"{10 ** (notch / NOTCHES):.2g}"))

    def _release(self) -> None:
        if (session := self._controller.session) and session.sigma:
            self._set_sigma(session.sigma)

    def _set_sigma(self, sigma: float) -> None:
        with self._controller.reporting(self):
            self._controller.display(sigma, self.reweighting.value, dragging=self.handle.isSliderDown())

    def _set_reweighting(self) -> None:
        """Each reweighting has its own scale of σ, so it starts from its own automatic value."""
        with self._controller.reporting(self):
            self._controller.display(None, self.reweighting.value)

    def _go_automatic(self) -> None:
        with self._controller.reporting(self):
            if session := self._controller.session:
                self._controller.outputs.reset_contrast(session)
            self._controller.display(None, None)


def _notch(sigma: float) -> int:
    return round(NOTCHES * math.log10(sigma))
