"""Compare the result with a picture taken without the scatterer."""

from napari_iclass.errors import InputError
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.inputs.layer_stack import frames_or_image, is_stack
from napari_iclass.plugin.pictures import Picture
from napari_iclass.plugin.widgets.input_panel import InputPanel
from napari_iclass.plugin.widgets.panel import Tool
from napari_iclass.plugin.widgets.parts import Choice, caption, row
from napari_iclass.reference import compare

ALIGNED, REFERENCE = "aligned", "reference"
PROJECTIONS = [("its mean (widefield)", "mean"), ("its deviation (speckle-lit)", "std")]


class ReferenceTool(Tool):
    def __init__(self, controller: Controller, inputs: InputPanel) -> None:
        super().__init__(controller)
        self._inputs = inputs
        self.layer = Choice(tooltip="An image or a stack of the same field, taken without the scatterer.")
        self.projection = Choice(PROJECTIONS, tooltip="How a stack is turned into one picture.")
        self.compare = self.button("Compare", "Align the result to this layer, and score it.", self._compare)
        self._projection_row = row(caption("Use"), self.projection)
        introduction = "Score the result against a picture taken without the scatterer."
        self.introduce(introduction, row(self.layer, self.compare), self._projection_row)
        self.layer.changed.connect(self.refresh)

    def refresh(self) -> None:
        source = self.session.source if self.session else self._inputs.layer.value
        others = [layer for layer in self._inputs.images() if layer is not source]
        self.layer.offer_layers(others, newest=True)
        self._projection_row.native.setHidden(self.layer.value is None or not is_stack(self.layer.value))
        self.compare.enabled = not self.lane.task

    def _compare(self) -> None:
        session, layer, projection = self.finished_session(), self.layer.value, self.projection.value
        if layer is None:
            raise InputError("There is no reference layer. Drop the reference image or stack on napari.")
        self._inputs.references.add(layer)
        result, read = session.settled(), frames_or_image(layer, self.controller.viewer.dims.point)
        sigma, kind = result.display(session.sigma, session.reweighting)
        subject = f"For {session.name} at σ = {sigma:g}, against {layer.name}."

        def work(task: Task) -> tuple[str, dict[str, Picture]]:
            with session.holding_frames(result, kind == "frames"):
                match = compare(result, read(), sigma, kind, projection=projection)
            text = (
                f"Correlation {match.correlation:.2f}, and {match.uncorrected:.2f} without correction.\n"
                f"Shift: y = {match.shift[0]:z.1f}, x = {match.shift[1]:z.1f} pixels.\n{subject}"
            )
            images = {ALIGNED: match.aligned, REFERENCE: match.reference}
            return text, {name: pictures.intensity(each, result.calibration) for name, each in images.items()}

        def done(outcome: tuple[str, dict[str, Picture]]) -> None:
            if session.solution is result:
                self.status.say(outcome[0])
                self.show_pictures(session, outcome[1])

        self.start(work, done)
