"""Find the wavefront behind the PSF, and export the phase that undoes it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from magicgui.widgets import CheckBox

from napari_iclass.core.imaging.pupil import Pupil
from napari_iclass.io.saving.slm import DEFAULT_SHAPE, UNTRIED, Slm, save_slm_patterns
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.pictures import PUPIL
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.panel import Tool
from napari_iclass.plugin.widgets.parts import entry, form, numbers, row

PATTERN_FILES = "8-bit image (*.png *.bmp)"


class PupilTool(Tool):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.radius = entry("Radius", "automatic", "In cycles per pixel: NA × pixel size / wavelength.")
        self.size = entry("SLM size", "{}, {}".format(*DEFAULT_SHAPE), "The panel's rows and columns.")
        self.centre = entry("Centre", "middle, or y, x", "Of the pupil, in SLM pixels from 0.")
        self.diameter = entry("Diameter", "the largest that fits", "Of the pupil, in SLM pixels.")
        self.two_pi = entry("Grey of 2π", "255", "At your wavelength, from the panel's calibration.")
        self.invert = CheckBox(text="Invert", tooltip="A higher grey is less delay, as on most panels.")
        self.find = self.button("Find the pupil", "Show its phase as a layer.", self._fit)
        self.export = self.button("Export…", f"Write the phase that undoes it. {UNTRIED}", self._export)
        introduction = "The wavefront behind the PSF, for an SLM. It has not been tried on one."
        self.introduce(introduction, row(self.find, self.export))
        entries = self.radius, self.size, self.centre, self.diameter, self.two_pi, self.invert
        self.native.layout().insertLayout(1, form(*entries))

    def refresh(self) -> None:
        self.find.enabled = self.export.enabled = not (self.decline("pupil") or self.lane.task)

    def _export(self) -> None:
        source = self.finished_session().settled().origin.source
        inputs = source.paths if source else ()
        size, two_pi = numbers(self.size.value, DEFAULT_SHAPE), numbers(self.two_pi.value, Slm.two_pi)
        slm = Slm(size, numbers(self.centre.value), numbers(self.diameter.value), two_pi, self.invert.value)
        if name := dialogs.path_to_write(self, "Export for an SLM", "slm.png", PATTERN_FILES):
            path = Path(name if Path(name).suffix else f"{name}.png")

            def write(pupil: Pupil, overwrite: bool) -> str:
                twin = save_slm_patterns(path, pupil, slm, overwrite=overwrite, inputs=inputs)[1]
                return f" Wrote {path} and {twin.name}. {slm.advice('Invert')}"

            self._fit(str(path), write)

    def _fit(self, path: str = "", write: Callable[[Pupil, bool], str] | None = None) -> None:
        """`write` gets a pupil that was found, away from the GUI thread, and says what it did."""
        session, radius = self.finished_session(), numbers(self.radius.value)
        result = session.settled()

        def work(task: Task, overwrite: bool) -> tuple[Pupil, str]:
            pupil = result.fit_pupil(radius, task.progress)
            return pupil, write(pupil, overwrite) if write and pupil.fitted else ""

        def done(outcome: tuple[Pupil, str]) -> None:
            (pupil, note), outputs = outcome, self.controller.outputs
            self.status.say(f"{session.name}: {pupil.message}{note}", None if pupil.fitted else "bad")
            if not pupil.fitted:
                outputs.remove(session, {PUPIL})
            elif session.solution is result:
                phase = pictures.phase(np.angle(pupil.field), result.calibration, result.shape)
                self.show_pictures(session, {PUPIL: phase})

        self.write(path, work, done)
