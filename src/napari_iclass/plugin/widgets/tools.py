"""The tools, one to a tab: the matrix explorer, the SVD filter, a reference, the pupil and batches."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from magicgui.widgets import CheckBox, Container, Widget
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QTabBar

from napari_iclass.batch import Outcome, latest_summary, run_batch
from napari_iclass.core.imaging.pupil import Pupil
from napari_iclass.core.judge.verdict import VERDICTS
from napari_iclass.errors import IClassError, InputError
from napari_iclass.io.saving.slm import DEFAULT_SHAPE, UNTRIED, Slm, save_slm_patterns
from napari_iclass.io.saving.subject import Subject
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.outputs import world_per_unit
from napari_iclass.plugin.inputs.layer_stack import frames_or_image, is_stack
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.pictures import IMAGE, PUPIL, Picture
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.parts import Choice, Panel, Text, entry, form, numbers, row, tighten
from napari_iclass.plugin.widgets.plot import BLUE, Plot, log_curve
from napari_iclass.plugin.widgets.settings_form import SettingsForm
from napari_iclass.plugin.widgets.sources import InputPanel, Opener
from napari_iclass.reference import compare
from napari_iclass.result import Result
from napari_iclass.run import singular_values

POINT, COLUMNS = "explored point", ("column before", "column, phase", "column after")
DARK = 0.15  # of the contrast range: what looks black on screen
REACH = 32  # pixels around the point, which a column's small picture shows
CLICK_SLACK = 4  # screen pixels; a longer move is a pan
PROJECTIONS = [("Use its mean (widefield)", "mean"), ("Use its deviation (speckle-lit)", "std")]
PATTERN_FILES = "8-bit image (*.png *.bmp)"


class Tool(Panel):
    def introduce(self, introduction: str, *controls: Widget) -> None:
        self.extend([Text(value=introduction), *controls, self.status])
        self.margins = (0, 4, 0, 0)
        self.declined: str | None = None  # why the tool does not apply to the result

    def decline(self, part: Literal["frames", "pupil"]) -> bool:
        """Whether the result lacks the part that this tool needs. The status line then says why."""
        result = self.session.result if self.session else None
        reason = result.lacks(part) if result else None
        if reason != self.declined:
            self.declined = reason
            self.status.say(reason or "")
        return reason is not None

    @property
    def session(self) -> Session | None:
        """The widget's, or else the topmost: opening a reference stack turns the widget away."""
        return self.controller.session or next(reversed(self.controller.outputs.sessions()), None)

    def answer(self, session: Session, result: Result, text: str, made: dict[str, Picture]) -> None:
        """The first picture goes on the canvas and the others are small, unless a run has begun since."""
        if session.solution is not result:
            return
        later = [kind for kind in made if kind not in self.controller.outputs.layers(session)][1:]
        for kind in made.keys() - later:
            self.controller.outputs.put(session, kind, made[kind])
        if later:  # adding a layer is slow, so the window gets a turn after each
            return self.start(lambda _: None, lambda _: self.answer(session, result, text, made))
        self.status.say(text)
        session.together = list(made)
        self.controller.show(session, session.together[0])

    def finished(self) -> tuple[Session, Result]:
        session = self.session
        if session is None or session is self.controller.running:
            raise InputError("This tool needs a result. Let a run end, or select a result's layer.")
        return session, session.settled()


class ExplorerTool(Tool):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.armed = CheckBox(text="Click on the image to explore")
        introduction = "The image of a virtual point source at any pixel, before and after correction."
        self.introduce(introduction, self.armed)
        self.armed.changed.connect(self._arm)
        controller.closed.connect(lambda: self._listen(False))

    def refresh(self) -> None:
        if self.decline("frames"):
            self.armed.value = False
        self.armed.enabled = not self.declined

    def explore(self, position: tuple[float, ...]) -> None:
        """`position` is in world coordinates."""
        session, result = self.finished()
        if (layer := self.controller.outputs.layers(session).get(IMAGE)) is None:
            raise InputError("The I-CLASS layer was deleted. Move the σ slider to bring it back.")
        scale, (low, high) = world_per_unit(self.controller.viewer, layer), layer.contrast_limits
        y, x = (round(at) for at in layer.world_to_data(np.divide(position, scale)))
        image = Picture(layer.data, (low, high), (low, high), result.calibration)
        around = Subject(np.s_[max(y - REACH, 0) : y + REACH, max(x - REACH, 0) : x + REACH], x, (low, high))
        glowing = replace(image, colormap="inferno", subject=around)

        def work(task: Task) -> tuple[str, dict[str, Picture]]:
            with session.holding_frames(result):
                columns = *result.column(y, x), result.focused_column(y, x)
            made = {POINT: pictures.marked(image, y, x)}
            for kind, column in zip(COLUMNS, columns, strict=True):
                peak = abs(float(column.max())) or 1.0
                made[kind] = replace(glowing, data=column, limits=(0, peak), extremes=(column.min(), peak))
            is_dark = image.data[y, x] < low + DARK * (high - low)
            hint = " The image is dark there, so expect no spot. Click something bright." * bool(is_dark)
            return f"Point source at y = {y}, x = {x}.{hint}", made

        self.start(work, lambda outcome: self.answer(session, result, *outcome))

    def _arm(self, armed: bool) -> None:
        self._listen(armed)
        session, outputs = self.controller.session, self.controller.outputs
        if session and not armed and outputs.front(session) in (POINT, *COLUMNS):
            self.controller.show(session)

    def _listen(self, listening: bool) -> None:
        callbacks = self.controller.viewer.mouse_drag_callbacks
        if self._on_mouse in callbacks:
            callbacks.remove(self._on_mouse)
        if listening:
            callbacks.append(self._on_mouse)

    def _on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        pressed, position = np.array(event.pos), tuple(event.position)
        yield
        while event.type == "mouse_move":
            yield
        if np.abs(np.array(event.pos) - pressed).max() <= CLICK_SLACK:
            with self.controller.reporting(self):
                self.explore(position)


class ReferenceTool(Tool):
    def __init__(self, controller: Controller, inputs: InputPanel) -> None:
        super().__init__(controller)
        self._inputs = inputs
        self.layer = Choice(tooltip="An image or a stack of the same field, taken without the scatterer.")
        self.projection = Choice(PROJECTIONS, tooltip="How a stack is turned into one picture.")
        self.compare = self.button("Compare", "Align the result to this layer, and score it.", self._compare)
        introduction = "Score the result against a picture taken without the scatterer."
        self.introduce(introduction, row(self.layer, self.compare), self.projection)
        self.layer.changed.connect(self.refresh)

    def refresh(self) -> None:
        source = self.session.source if self.session else self._inputs.layer.value
        others = [layer for layer in self._inputs.images() if layer is not source]
        new = [layer for layer in others if layer not in self.layer.choices]
        self.layer.offer([(layer.name, layer) for layer in others])
        self.layer.choose(new[-1] if new else None)
        self.projection.native.setHidden(self.layer.value is None or not is_stack(self.layer.value))
        self.compare.enabled = not self.worker.task

    def _compare(self) -> None:
        (session, result), layer, projection = self.finished(), self.layer.value, self.projection.value
        if layer is None:
            raise InputError("There is no reference layer. Drop the reference image or stack on napari.")
        self._inputs.references.add(layer)
        read = frames_or_image(layer, self.controller.viewer.dims.point)
        sigma, kind = result.display(session.sigma, session.reweighting)
        subject = f"For {session.name} at σ = {sigma:g}, against {layer.name}."

        def work(task: Task) -> tuple[str, dict[str, Picture]]:
            with session.holding_frames(result, kind == "frames"):
                match = compare(result, read(), sigma, kind, projection=projection)
            text = (
                f"Correlation {match.correlation:.2f}, and {match.uncorrected:.2f} without correction.\n"
                f"Shift: y = {match.shift[0]:z.1f}, x = {match.shift[1]:z.1f} pixels.\n{subject}"
            )
            images = {"aligned": match.aligned, "reference": match.reference}
            return text, {name: pictures.intensity(each, result.calibration) for name, each in images.items()}

        self.start(work, lambda outcome: self.answer(session, result, *outcome))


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
        self.find.enabled = self.export.enabled = not (self.decline("pupil") or self.worker.task)

    def _export(self) -> None:
        inputs = self.finished()[1].origin.paths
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
        (session, result), radius = self.finished(), numbers(self.radius.value)

        def work(task: Task, overwrite: bool) -> tuple[Pupil, str]:
            pupil = result.fit_pupil(radius, task.progress)
            return pupil, write(pupil, overwrite) if write and pupil.fitted else ""

        def done(outcome: tuple[Pupil, str]) -> None:
            pupil, text = outcome[0], f"{session.name}: {outcome[0].message}{outcome[1]}"
            if pupil.fitted:
                phase = pictures.phase(np.angle(pupil.field), result.calibration, result.shape)
                self.answer(session, result, text, {PUPIL: phase})
            else:
                self.status.say(text, "bad")
                self.controller.outputs.remove(session, {PUPIL})

        self.write(path, work, done)


class SvdTool(Tool):
    def __init__(self, controller: Controller, inputs: InputPanel, form: SettingsForm) -> None:
        super().__init__(controller)
        self._inputs, self._form = inputs, form
        self.compute = self.button("Plot singular values", "This reads the chosen stack once.", self._compute)
        self.keep_all = self.button("Keep all", "Switch the SVD filter off.", lambda: form.set("svd", None))
        introduction = "A sparse sample fills only the first singular components; the rest are noise."
        self.introduce(introduction, row(self.compute, self.keep_all))
        self.plot = Plot(height=130)
        self.plot.setCursor(Qt.CursorShape.SplitHCursor)
        self.plot.hide()
        self.plot.picked.connect(lambda first, stop: form.set("svd", (first, stop)))
        self.native.layout().insertWidget(2, self.plot)

    def refresh(self) -> None:
        self.compute.enabled = not self.worker.task
        try:
            span = self._form.read().svd
        except IClassError:
            return  # the line under Run already says what is wrong
        self.plot.span = span
        self.plot.update()
        self.keep_all.enabled = span is not None
        if self.plot.count and not self.worker.task:
            kept = span and f"Run will keep components {span[0]} to {min(span[1], self.plot.count) - 1}."
            self.status.say(kept or "Drag across the plot to choose the components to keep.")

    def _compute(self) -> None:
        stack, settings = self._inputs.stack(), self._form.read()

        def show(values: np.ndarray) -> None:
            legend = f"{len(values)} values (log scale) of {stack.origin.name}"
            along = "0", "component", str(len(values) - 1)
            self.plot.draw(log_curve(legend, BLUE, values.tolist()), along=along)
            self.plot.show()
            self.refresh()

        self.start(lambda task: singular_values(stack.frames, settings, progress=task.progress), show)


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
        # A cancelled batch still writes its summary, so the next one waits in the worker until it has.
        self.begin.enabled, self.cancel.enabled = not self.worker.task, bool(self.worker.task)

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
        self.worker.cancel()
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


class Toolbox(Container):
    def __init__(self, controller: Controller, stack: InputPanel, form: SettingsForm, opener: Opener) -> None:
        self.explorer, self.svd = ExplorerTool(controller), SvdTool(controller, stack, form)
        self.reference, self.batch = ReferenceTool(controller, stack), BatchTool(controller, form, opener)
        self.pupil = PupilTool(controller)
        tools = self.explorer, self.svd, self.reference, self.pupil, self.batch
        self.pages = dict(zip(("Explorer", "SVD", "Reference", "Pupil", "Batch"), tools, strict=True))
        super().__init__(widgets=tools, labels=False)
        tighten(self)
        # A QTabWidget would be as tall as its tallest page.
        self.tabs = QTabBar()
        self.tabs.setDrawBase(False)
        for title in self.pages:
            self.tabs.addTab(title)
        self.native.layout().insertWidget(0, self.tabs)
        self.tabs.currentChanged.connect(self._turn_to)
        self._turn_to(0)

    def disarm(self) -> None:
        """A tool that is out of sight takes no clicks."""
        self.explorer.armed.value = False

    def _turn_to(self, page: int) -> None:
        for number, tool in enumerate(self.pages.values()):
            tool.native.setHidden(number != page)
        self.disarm()
