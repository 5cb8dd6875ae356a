"""Find the wavefront behind the PSF, and export the phase that undoes it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, LineEdit

from napari_iclass.core.imaging.pupil import Pupil
from napari_iclass.errors import ResultExistsError
from napari_iclass.io.saving.slm import DEFAULT_SHAPE, UNTRIED, Slm, check_slm_files, save_slm_patterns
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display import pictures
from napari_iclass.plugin.display.pictures import PUPIL
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.parts import button, form, row
from napari_iclass.plugin.widgets.tools.tool import Tool

PATTERN_FILES = "8-bit image (*.png *.bmp)"


class PupilTool(Tool):
    def __init__(self, controller: Controller) -> None:
        self.radius = _entry("Radius", "automatic", "In cycles per pixel: NA × pixel size / wavelength.")
        self.size = _entry("SLM size", "{}, {}".format(*DEFAULT_SHAPE), "The panel's rows and columns.")
        self.centre = _entry("Centre", "middle, or y, x", "Of the pupil, in SLM pixels from 0.")
        self.diameter = _entry("Diameter", "the largest that fits", "Of the pupil, in SLM pixels.")
        self.two_pi = _entry("Grey of 2π", "255", "At your wavelength, from the panel's calibration.")
        self.invert = CheckBox(text="Invert", tooltip="A higher grey is less delay, as on most panels.")
        self.find = button("Find the pupil", "Show its phase as a layer.", self._find)
        self.export = button("Export…", f"Write the phase that undoes it. {UNTRIED}", self._export)
        introduction = "The wavefront behind the PSF, for an SLM. It has not been tried on one."
        super().__init__(controller, introduction, row(self.find, self.export))
        entries = self.radius, self.size, self.centre, self.diameter, self.two_pi, self.invert
        self.native.layout().insertLayout(1, form(*entries))

    def refresh(self) -> None:
        self.find.enabled = self.export.enabled = not (self.decline("pupil") or self.working)

    def _find(self) -> None:
        with self.controller.reporting():
            self._fit(lambda pupil: "")

    def _export(self) -> None:
        with self.controller.reporting():
            session = self.finished_session()
            source = session.settled().origin.source
            inputs = source.paths if source else ()
            size, two_pi = _numbers(self.size, DEFAULT_SHAPE), _numbers(self.two_pi, Slm.two_pi)
            slm = Slm(size, _numbers(self.centre), _numbers(self.diameter), two_pi, self.invert.value)
            if not (name := dialogs.path_to_write(self, "Export for an SLM", "slm.png", PATTERN_FILES)):
                return
            path, overwrite = Path(name if Path(name).suffix else f"{name}.png"), False
            try:
                check_slm_files(path, overwrite=False, inputs=inputs)
            except ResultExistsError:
                if not (overwrite := dialogs.may_overwrite(self, str(path))):
                    return

            def write(pupil: Pupil) -> str:
                twin = save_slm_patterns(path, pupil, slm, overwrite=overwrite, inputs=inputs)[1]
                return f" Wrote {path} and {twin.name}. {slm.advice('Invert')}"

            self._fit(write)

    def _fit(self, use: Callable[[Pupil], str]) -> None:
        """`use` gets a pupil that was found, away from the GUI thread, and says what it did."""
        session, radius = self.finished_session(), _numbers(self.radius)
        result = session.settled()

        def work(task: Task) -> tuple[Pupil, str]:
            pupil = result.fit_pupil(radius, task.progress)
            return pupil, use(pupil) if pupil.fitted else ""

        def done(outcome: tuple[Pupil, str]) -> None:
            (pupil, note), outputs = outcome, self.controller.outputs
            self.status.say(f"{session.name}: {pupil.message}{note}", None if pupil.fitted else "bad")
            if not pupil.fitted:
                outputs.remove(session, {PUPIL})
            elif session.solution is result:
                phase = pictures.phase(np.angle(pupil.field), result.calibration, result.shape)
                outputs.show_only(session, {PUPIL: phase})

        self.start(work, done)


def _entry(label: str, placeholder: str, tip: str) -> LineEdit:
    entry = LineEdit(label=label, tooltip=as_tooltip(tip))
    entry.native.setPlaceholderText(placeholder)
    return entry


def _numbers(entry: LineEdit, default: object = None) -> Any:
    """`default`, one number or several. Other text passes through, to be refused with the allowed range."""
    text = entry.value.strip()
    try:
        parts = [float(part) for part in text.translate(str.maketrans(",x×", "   ")).split()]
    except ValueError:
        return text
    values = tuple(int(part) if part.is_integer() else part for part in parts)
    return values[0] if len(values) == 1 else values or default
