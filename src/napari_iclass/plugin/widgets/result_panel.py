"""The verdict, σ, the other outputs and Save."""

from collections.abc import Callable
from pathlib import Path

from magicgui.widgets import CheckBox, Container, PushButton
from qtpy.QtGui import QAction
from qtpy.QtWidgets import QMenu, QSizePolicy

from napari_iclass.errors import InputError, ResultExistsError
from napari_iclass.plugin.background import Lane, Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.pictures import EXTRAS, lacking
from napari_iclass.plugin.messages import as_tooltip, in_words, split_verdict
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.figures import Figures
from napari_iclass.plugin.widgets.parts import Text, button, row, tighten
from napari_iclass.plugin.widgets.sigma_control import SigmaControl
from napari_iclass.plugin.widgets.wipe import Wipe
from napari_iclass.result import Result

VERDICT_TONES = {True: "good", False: "bad", None: "unsure"}
SAVE_TIP = "Write all the images and result.json to a folder. A name that ends in .tif gets the image alone."
REMEDY_TIP = "Run this stack again as the verdict advises. Other stacks keep their settings."
KEEP_TIP = "Let no run replace this result: the next one appears beside it. Renaming a layer ticks it too."


def remedy_of(result: Result) -> dict[str, str]:
    """The settings that the verdict advises to change."""
    return result.verdict.remedy


class ResultPanel(Container):
    def __init__(self, controller: Controller, run_with: Callable[[Session, dict[str, str]], None]) -> None:
        self._controller, self._run_with = controller, run_with
        self.saving = Lane()
        self.title, self.verdict, self.warnings, self.activity, self.rivals = (Text() for _ in range(5))
        self.title.native.setStyleSheet("QLabel { font-weight: bold; font-size: 12pt; }")
        self.sigma, self.figures = SigmaControl(controller), Figures()
        self.more = PushButton(text="More layers", tooltip=as_tooltip("Show the result's other outputs."))
        self.save = button("Save result…", SAVE_TIP, self.ask_to_save)
        self.remedy = button("", REMEDY_TIP, self._try_remedy)
        self.keep, self.wipe = CheckBox(text="Keep", tooltip=as_tooltip(KEEP_TIP)), Wipe(controller)
        self.keep.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.keep.changed.connect(self._keep)
        heading = row(self.title, self.keep)
        heading.native.layout().setStretch(0, 1)
        verdict = heading, self.verdict, self.remedy, self.warnings, self.rivals, self.figures
        super().__init__(
            widgets=[*verdict, self.sigma, self.wipe, row(self.more, self.save), self.activity], labels=False
        )
        tighten(self)
        self.menu = QMenu(self.native)
        self.menu.setToolTipsVisible(True)
        self.extras = {kind: self._menu_entry(kind, tip) for kind, (_, tip) in EXTRAS.items()}
        self.menu.aboutToShow.connect(self._tick_layers)
        self.more.native.setMenu(self.menu)
        controller.changed.connect(self.refresh)
        controller.closed.connect(self.saving.cancel)  # a save under way still ends, but in silence

    def refresh(self) -> None:
        session = self._controller.session
        self.native.setHidden(session is None or session.solution is None)
        if session is None:
            return
        result = None if session.live else session.result
        self.title.say(f"{result.verdict.word.capitalize() if result else 'No verdict yet'}: {session.name}")
        self.rivals.say(_among(session, self._controller.rivals_of(session)) if result else "")
        self.keep.native.setHidden(session.source is None)  # no run could replace it
        self.keep.enabled = result is not None and session is not self._controller.running
        with self.keep.changed.blocked():
            self.keep.value = session.kept
        remedy = remedy_of(result) if result and session.source in self._controller.viewer.layers else {}
        seen, advice = split_verdict(result.verdict.message) if result else ("", "")
        # The button stands for the advice.
        self.verdict.say(
            seen if remedy else f"{seen}\n{advice}".strip(),
            VERDICT_TONES[result.reliable if result else None],
        )
        self.remedy.native.setHidden(not remedy)
        self.remedy.text = "Run with a " + " and a ".join(f"{value} {name}" for name, value in remedy.items())
        self.remedy.enabled = not self._controller.running
        self.warnings.say("\n".join(result.warnings) if result else "", "unsure")
        self.figures.describe(result)
        self.more.enabled = result is not None and session is not self._controller.running
        self.save.enabled = result is not None and not self.saving.busy
        if self._controller.painter(session).refining:
            self.activity.say("Making the exact image…")
        elif self.saving.busy:
            self.activity.say("Saving…")
        else:
            self.activity.say(f"Saved to {session.saved_to}" if session.saved_to else "")

    def _try_remedy(self) -> None:
        if (session := self._controller.session) and session.result:
            with self._controller.reporting(self.remedy):
                self._run_with(session, remedy_of(session.result))

    def _keep(self, kept: bool) -> None:
        if session := self._controller.session:
            session.kept = kept
            self.refresh()

    def _menu_entry(self, kind: str, tip: str) -> QAction:
        action = self.menu.addAction(kind[0].upper() + kind[1:])
        assert action is not None
        action.setCheckable(True)
        action.setToolTip(tip)
        action.triggered.connect(lambda shown: self._show_extra(kind, shown))
        return action

    def _show_extra(self, kind: str, shown: bool) -> None:
        with self._controller.reporting(self.more):
            self._controller.show_extra(kind, shown)

    def _tick_layers(self) -> None:
        if session := self._controller.session:
            present = self._controller.outputs.layers(session)
            for kind, action in self.extras.items():
                action.setChecked(kind in present)
                action.setVisible(session.result is not None and kind not in lacking(session.result))

    def ask_to_save(self) -> None:
        with self._controller.reporting(self.save):
            if (session := self._controller.session) is None:
                raise InputError("There is no result to save. Press Run, or select a result's layer.")
            source = session.settled().origin.source
            if path := dialogs.result_path(
                self, f"{session.name}.iclass", source.paths[0].parent if source else None
            ):
                self._save(session.saver(path), path)

    def _save(self, save: Callable[[bool], Path], path: str) -> None:
        def attempt(overwrite: bool) -> None:
            def work(task: Task) -> Path | None:
                try:
                    return save(overwrite)
                except ResultExistsError:
                    return None

            self.saving.submit(work, done, failed)
            self.refresh()

        def done(saved: Path | None) -> None:
            self.refresh()
            if saved is None and dialogs.may_overwrite(self, path):
                attempt(overwrite=True)

        def failed(message: str) -> None:
            self.refresh()
            self._controller.report(message, self.save)

        attempt(overwrite=False)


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
    if names := [each.name for each in session.earlier if not (each.kept or each.discarded)]:
        lines.append(f"The earlier result ({', '.join(names)}) stays until a run ends well.")
    return " ".join(lines)
