"""Choose the singular components to keep from a plot of their values."""

from collections.abc import Callable

import numpy as np

from napari_iclass.core.settings import Settings
from napari_iclass.errors import IClassError
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.inputs.layer_stack import LayerStack
from napari_iclass.plugin.widgets.parts import button, row
from napari_iclass.plugin.widgets.plot import BLUE, RangePlot, log_curve
from napari_iclass.plugin.widgets.settings_form import SettingsForm
from napari_iclass.plugin.widgets.tools.tool import Tool
from napari_iclass.run import singular_values


class SvdTool(Tool):
    def __init__(
        self, controller: Controller, form: SettingsForm, job: Callable[[], tuple[LayerStack, Settings]]
    ) -> None:
        self._form, self._job = form, job
        self.compute = button("Plot singular values", "This reads the chosen stack once.", self._compute)
        self.keep_all = button("Keep all", "Switch the SVD filter off.", lambda: form.set("svd", None))
        introduction = "A sparse sample fills only the first singular components; the rest are noise."
        super().__init__(controller, introduction, row(self.compute, self.keep_all))
        self.plot = RangePlot(height=130)
        self.plot.hide()
        self.plot.picked.connect(lambda first, stop: form.set("svd", (first, stop)))
        self.native.layout().insertWidget(2, self.plot)

    def refresh(self) -> None:
        self.compute.enabled = not self.working
        try:
            span = self._form.read().svd
        except IClassError:
            return  # the line under Run already says what is wrong
        self.plot.mark(span)
        self.keep_all.enabled = span is not None
        if self.plot.count and not self.working:
            kept = span and f"Run will keep components {span[0]} to {min(span[1], self.plot.count) - 1}."
            self.status.say(kept or "Drag across the plot to choose the components to keep.")

    def _compute(self) -> None:
        with self.controller.reporting():
            stack, settings = self._job()

            def show(values: np.ndarray) -> None:
                legend = f"{len(values)} values (log scale) of {stack.origin.name}"
                self.plot.draw(
                    log_curve(legend, BLUE, values.tolist()), along=("0", "component", str(len(values) - 1))
                )
                self.plot.show()
                self.refresh()

            self.start(lambda task: singular_values(stack.frames, settings, progress=task.progress), show)
