"""A result in the dock: its verdict and the numbers behind it, σ, the other outputs and Save."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, Label, PushButton
from napari.utils.notifications import show_info
from qtpy.QtWidgets import QMenu

from napari_iclass.core.models.deep.planes import describe_planes
from napari_iclass.errors import InputError, SettingsError
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.inputs.layer_stack import index_in_view
from napari_iclass.plugin.messages import as_plain_text, as_tooltip, in_words
from napari_iclass.plugin.pictures import EXTRAS, FILM, PLANES, lacking, plane_colours
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.parts import Fold, Panel, Text, column, entry, numbers, row
from napari_iclass.plugin.widgets.plot import BLUE, GREEN, Curve, Plot
from napari_iclass.plugin.widgets.sigma_control import SigmaControl
from napari_iclass.plugin.widgets.views import Wipe
from napari_iclass.result import Result

VERDICT_TONES = {True: "good", False: "bad", None: "unsure"}
SAVE_TIP = "Write all the outputs to a folder, with any film. A name that ends in .tif gets the image alone."
FILM_TIP = "Write every frame, restored in full at this σ, to a TIFF or an OME-Zarr."
REMEDY_TIP = "Run this stack again as the verdict advises. Other stacks keep their settings."
KEEP_TIP = "Let no run replace this result: the next one appears beside it. Renaming a layer ticks it too."
STILL = 0.5  # camera pixels; less movement than this blurs nothing
IN_RADIANS = "Depths are in radians of defocus at the pupil's rim. For µm, fill in your optics:"
OPTICS = {
    "aperture": "The numerical aperture. With all three, the depths are given in µm.",
    "λ in µm": "The wavelength in vacuum, such as 0.52.",
    "index": "The medium's refractive index.",
}


class ResultPanel(Panel):
    def __init__(self, controller: Controller, try_remedy: Callable[[], None]) -> None:
        super().__init__(controller)
        self.title, self.verdict, self.warnings, self.rivals = (Text() for _ in range(4))
        self.title.native.setObjectName("title")
        self.sigma, self.figures, self.depths = SigmaControl(controller), Figures(), Depths(controller)
        self.more = PushButton(text="More layers", tooltip=as_tooltip("Show the result's other outputs."))
        self.save = self.button("Save result…", SAVE_TIP, self._save)
        self.save_film = self.button("Save film…", FILM_TIP, self._save_film)
        self.remedy = self.button("", REMEDY_TIP, try_remedy)
        self.keep = CheckBox(text="Keep this result when I run again", tooltip=as_tooltip(KEEP_TIP))
        self.keep.changed.connect(lambda kept: setattr(controller.session, "kept", kept))
        self.wipe, buttons = Wipe(controller), row(self.more, self.save, self.save_film)
        self.extend([self.title, self.verdict, self.remedy, self.depths, self.warnings, self.rivals])
        self.extend([self.sigma, self.wipe, buttons, self.status, self.keep, self.figures])
        self.menu = QMenu(self.native)
        self.menu.setToolTipsVisible(True)
        self.extras = {kind: self._menu_entry(kind, tip) for kind, tip in EXTRAS.items()}
        self.menu.aboutToShow.connect(self._tick_layers)
        self.more.native.setMenu(self.menu)

    def refresh(self) -> None:
        controller, session = self.controller, self.controller.session
        self.native.setHidden(session is None)
        if session is None:
            return
        result = None if session.live else session.result
        self.title.say(f"{result.verdict.word.capitalize() if result else 'No verdict yet'}: {session.name}")
        self.rivals.say(_among(session, controller.rivals_of(session)) if result else "")
        self.keep.native.setHidden(session.source is None)  # no run could replace it
        self.keep.enabled = self.more.enabled = controller.at_rest
        with self.keep.changed.blocked():
            self.keep.value = session.kept
        remedy = result.verdict.remedy if result and session.source in controller.viewer.layers else {}
        seen, advice = (result.verdict.seen, result.verdict.advice) if result else ("", "")
        tone = VERDICT_TONES[result.reliable if result else None]
        self.verdict.say(seen if remedy else f"{seen}\n{advice}".strip(), tone)  # the button is the advice
        self.remedy.native.setHidden(not remedy)
        self.remedy.text = "Run with a " + " and a ".join(f"{value} {name}" for name, value in remedy.items())
        self.remedy.enabled = not controller.running
        self.warnings.say("\n".join(result.warnings) if result else "", "unsure")
        self.figures.describe(result)
        self.save.enabled = self.save_film.enabled = result is not None and not self.worker.task
        self.sigma.enabled = session.solution is not None
        self.save_film.native.setHidden(FILM not in controller.outputs.layers(session))
        if controller.painter(session).refining:
            self.status.say("Making the exact image…")
        elif not self.worker.task:
            self.status.say(f"Saved to {session.saved_to}" if session.saved_to else "")

    def _menu_entry(self, kind: str, tip: str) -> Any:
        action: Any = self.menu.addAction(kind[0].upper() + kind[1:])
        action.setCheckable(True)
        action.setToolTip(tip)
        show = self.controller.reporting(self.more)(self.controller.show_extra)
        action.triggered.connect(lambda shown: show(kind, shown))
        return action

    def _tick_layers(self) -> None:
        if session := self.controller.session:
            present = self.controller.outputs.layers(session)
            for kind, action in self.extras.items():
                action.setChecked(kind in present)
                action.setVisible(session.result is not None and kind not in lacking(session.result))

    def _save(self) -> None:
        if (session := self.controller.session) is None:
            raise InputError("There is no result to save. Press Run, or select a result's layer.")
        source = session.settled().origin.source
        folder = source.paths[0].parent if source else None
        if path := dialogs.result_path(self, f"{session.name}.iclass", folder):
            save = session.saver(path)
            self.write(path, lambda _, overwrite: save(overwrite))

    def _save_film(self) -> None:
        if (session := self.controller.session) and (path := dialogs.film_path(self, f"{session.name} film")):
            result, sigma = session.settled(), session.sigma

            def save(task: Task, overwrite: bool) -> Path:
                with session.holding_frames(result):
                    result.film_frame(0, quick=True)  # only this holds them, or the save would halt playback
                return result.save_film(path, sigma, overwrite=overwrite, progress=task.progress)

            self.write(path, save, lambda saved: show_info(as_plain_text(f"The film was saved to {saved}.")))


def _among(session: Session, rivals: list[Session]) -> str:
    """What sets a result apart from the others of its stack."""
    settings = session.settled().settings
    others = [other.result.settings for other in rivals if other.result]
    own = [
        f"{name.replace('_', ' ')} {'none' if value is None else in_words(value)}"
        for name, value in settings
        if any(getattr(other, name) != value for other in others)
    ]
    lines = [f"With {', '.join(own)}."] if own else []
    names = [each.name for each in rivals if each.set_aside and not each.kept]
    if names and not session.set_aside:
        lines.append(f"The earlier result ({', '.join(names)}) stays until a run ends well.")
    return " ".join(lines)


class Figures(Fold):
    def __init__(self) -> None:
        self.message, self.repairs = Text(), Text()
        self.resolution, self.movement = Plot(height=110), Plot(height=110)
        content = column(self.message, self.repairs)
        for plot in (self.resolution, self.movement):
            content.native.layout().addWidget(plot)
        self.resolution.setToolTip("The upright line is the finest period that two halves agree on.")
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


class Depths(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.planes, self.optics = Label(), row(*(entry(name, name, tip) for name, tip in OPTICS.items()))
        self.explanation = Text()
        self.extend([self.planes, self.explanation, self.optics, self.status])
        self.optics.changed.connect(self.refresh)

    def refresh(self) -> None:
        session = self.controller.session
        result = session.result if session and not session.live else None
        self.native.setHidden(result is None or len(result.plane_verdicts) < 2)
        if result is None or self.native.isHidden():
            return
        depths, unit, problem = result.depths, "rad", ""
        self.optics.native.setHidden(depths is None)
        optics = [numbers(box.value.replace(",", ".")) for box in self.optics]
        if depths is not None and None not in optics:
            try:
                depths, unit = result.depths_in_micrometres(*optics), "µm"
            except SettingsError as error:
                problem = str(error)
        self.status.say(problem, "unsure")
        self.explanation.say(IN_RADIANS if depths is not None and unit == "rad" else "")
        labels = zip(describe_planes(result.plane_verdicts, depths, unit), plane_colours(result), strict=True)
        lines = [f'<font color="#{bytes(colour).hex()}">■</font> {text}' for text, colour in labels]
        if session and self.controller.outputs.front(session) == PLANES:
            layer, point = self.controller.outputs.layers(session)[PLANES], self.controller.viewer.dims.point
            lines[index_in_view(layer, point, None)[0] or 0] += " <b>In view</b>"
        self.planes.value = "<br>".join(lines)
