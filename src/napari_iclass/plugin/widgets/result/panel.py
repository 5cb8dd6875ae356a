"""The verdict, σ, the other outputs and Save."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, PushButton
from napari.utils.notifications import show_info
from qtpy.QtWidgets import QMenu

from napari_iclass.errors import InputError
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.messages import as_plain_text, as_tooltip, in_words
from napari_iclass.plugin.pictures import EXTRAS, FILM, lacking
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.panel import Panel
from napari_iclass.plugin.widgets.parts import Text, row
from napari_iclass.plugin.widgets.result.depths import Depths
from napari_iclass.plugin.widgets.result.figures import Figures
from napari_iclass.plugin.widgets.result.wipe import Wipe
from napari_iclass.plugin.widgets.sigma_control import SigmaControl

VERDICT_TONES = {True: "good", False: "bad", None: "unsure"}
SAVE_TIP = (
    "Write the images, any film and result.json to a folder. A name ending in .tif gets the image alone."
)
FILM_TIP = "Write every frame, restored in full at this σ, to a TIFF or an OME-Zarr."
REMEDY_TIP = "Run this stack again as the verdict advises. Other stacks keep their settings."
KEEP_TIP = "Let no run replace this result: the next one appears beside it. Renaming a layer ticks it too."


class ResultPanel(Panel):
    def __init__(self, controller: Controller, run_with: Callable[[Session, dict[str, str]], None]) -> None:
        super().__init__(controller)
        self._run_with = run_with
        self.title, self.verdict, self.warnings, self.rivals = (Text() for _ in range(4))
        self.title.native.setStyleSheet("QLabel { font-weight: bold; font-size: 12pt; }")
        self.sigma, self.figures, self.depths = SigmaControl(controller), Figures(), Depths(controller)
        self.more = PushButton(text="More layers", tooltip=as_tooltip("Show the result's other outputs."))
        self.save = self.button("Save result…", SAVE_TIP, self._save)
        self.save_film = self.button("Save film…", FILM_TIP, self._save_film)
        self.remedy = self.button("", REMEDY_TIP, self._try_remedy)
        self.keep, self.wipe = (
            CheckBox(text="Keep this result when I run again", tooltip=as_tooltip(KEEP_TIP)),
            Wipe(controller),
        )
        self.keep.changed.connect(self._keep)
        self.extend(
            [self.title, self.verdict, self.remedy, self.depths, self.warnings, self.rivals, self.sigma]
        )
        self.extend(
            [self.wipe, row(self.more, self.save, self.save_film), self.status, self.keep, self.figures]
        )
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
        self.save.enabled = self.save_film.enabled = result is not None and not self.lane.task
        self.sigma.enabled = session.solution is not None
        self.save_film.native.setHidden(FILM not in controller.outputs.layers(session))
        if controller.painter(session).refining:
            self.status.say("Making the exact image…")
        elif not self.lane.task:
            self.status.say(f"Saved to {session.saved_to}" if session.saved_to else "")

    def _try_remedy(self) -> None:
        if (session := self.controller.session) and session.result:
            self._run_with(session, session.result.verdict.remedy)

    def _keep(self, kept: bool) -> None:
        if session := self.controller.session:
            session.kept = kept
            self.refresh()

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
    if not session.set_aside and (
        names := [each.name for each in rivals if each.set_aside and not each.kept]
    ):
        lines.append(f"The earlier result ({', '.join(names)}) stays until a run ends well.")
    return " ".join(lines)
