"""Choose the singular components to keep from a plot of their values."""

import numpy as np
from qtpy.QtCore import Qt

from napari_iclass.errors import IClassError
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.widgets.input_panel import InputPanel
from napari_iclass.plugin.widgets.panel import Tool
from napari_iclass.plugin.widgets.parts import row
from napari_iclass.plugin.widgets.plot import BLUE, Plot, log_curve
from napari_iclass.plugin.widgets.settings_form import SettingsForm
from napari_iclass.run import singular_values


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
        self.compute.enabled = not self.lane.task
        try:
            span = self._form.read().svd
        except IClassError:
            return  # the line under Run already says what is wrong
        self.plot.mark(span)
        self.keep_all.enabled = span is not None
        if self.plot.count and not self.lane.task:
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
