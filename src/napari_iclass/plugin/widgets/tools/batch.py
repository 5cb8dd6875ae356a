"""Reconstruct many files with the present settings."""

from collections import Counter
from pathlib import Path

from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_iclass.batch import Outcome, latest_summary, run_batch
from napari_iclass.core.judge.verdict import VERDICTS
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.opener import Opener
from napari_iclass.plugin.widgets.panel import Tool
from napari_iclass.plugin.widgets.parts import row
from napari_iclass.plugin.widgets.settings_form import SettingsForm


class BatchTool(Tool):
    def __init__(self, controller: Controller, form: SettingsForm, opener: Opener) -> None:
        super().__init__(controller)
        self._form, self._opener = form, opener
        self._outcomes: list[Outcome] = []
        self.begin = self.button("Run on files…", "Choose stacks, then a folder for results.", self._begin)
        self.cancel = self.button("Cancel", "Finished results stay; a later batch skips them.", self._cancel)
        introduction = "Reconstruct many stacks with these settings, each into a result folder of its own."
        self.same_spans = CheckBox(text="Use this stack's crop, ranges and remedy")
        self.introduce(introduction, self.same_spans, row(self.begin, self.cancel))
        self.rows = QListWidget()
        self.rows.setFixedHeight(130)
        self.rows.hide()
        self.rows.itemClicked.connect(self._open)
        self.rows.itemActivated.connect(self._open)
        self.native.layout().addWidget(self.rows)

    def refresh(self) -> None:
        self.same_spans.native.setHidden(not self._form.has_own_settings())
        # A cancelled batch still writes its summary, so the next one waits in the lane until it has.
        self.begin.enabled, self.cancel.enabled = not self.lane.task, bool(self.lane.task)

    def _begin(self) -> None:
        settings = self._form.read() if self.same_spans.value else self._form.read_shared()
        files = dialogs.files_to_open(self, "Stacks to reconstruct")
        folder = dialogs.folder_to_use(self, "Folder for the results") if files else ""
        if folder:
            self.start(
                lambda task: run_batch(files, folder, settings, progress=task.progress),
                lambda outcomes: self._sum_up(outcomes, folder),
            )

    def _cancel(self) -> None:
        self.halt()
        self.status.say("Cancelled. The finished results stay.")
        self.refresh()

    def _sum_up(self, outcomes: list[Outcome], folder: str) -> None:
        words = [VERDICTS[each.reliable] if each.has_result else each.status for each in outcomes]
        counts = ", ".join(f"{count} {word}" for word, count in Counter(words).items())
        tone = "good" if all(each.reliable for each in outcomes) else "unsure"
        self.status.say(f"{counts}. Click one to open it, or see {latest_summary(Path(folder))}.", tone)
        self._outcomes = outcomes
        self.rows.clear()
        for outcome, word in zip(outcomes, words, strict=True):
            item = QListWidgetItem(f"{outcome.folder.name}: {word}", self.rows)
            item.setToolTip(as_tooltip(outcome.message))
        self.rows.show()

    def _open(self, item: QListWidgetItem) -> None:
        outcome, outputs = self._outcomes[self.rows.row(item)], self.controller.outputs
        if opened := [each for each in outputs.sessions() if outcome.folder in each.saves.values()]:
            self.controller.show(opened[-1])
        elif outcome.has_result:
            self._opener.open([str(outcome.folder)], near=self)
        else:
            self.controller.report(outcome.message, self)
