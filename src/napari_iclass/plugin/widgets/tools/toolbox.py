"""The tools, one to a tab."""

from magicgui.widgets import Container
from qtpy.QtWidgets import QTabBar

from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.widgets.input_panel import InputPanel
from napari_iclass.plugin.widgets.opener import Opener
from napari_iclass.plugin.widgets.panel import Tool
from napari_iclass.plugin.widgets.parts import tighten
from napari_iclass.plugin.widgets.settings_form import SettingsForm
from napari_iclass.plugin.widgets.tools.batch import BatchTool
from napari_iclass.plugin.widgets.tools.explorer import ExplorerTool
from napari_iclass.plugin.widgets.tools.pupil import PupilTool
from napari_iclass.plugin.widgets.tools.reference import ReferenceTool
from napari_iclass.plugin.widgets.tools.svd import SvdTool


class Toolbox(Container):
    def __init__(self, controller: Controller, stack: InputPanel, form: SettingsForm, opener: Opener) -> None:
        self.explorer, self.svd = ExplorerTool(controller), SvdTool(controller, stack, form)
        self.reference, self.batch = ReferenceTool(controller, stack), BatchTool(controller, form, opener)
        self.pupil = PupilTool(controller)
        self.pages = {
            "Explorer": self.explorer,
            "SVD": self.svd,
            "Reference": self.reference,
            "Pupil": self.pupil,
            "Batch": self.batch,
        }
        super().__init__(widgets=list(self.pages.values()), labels=False)
        tighten(self)
        # A QTabWidget would be as tall as its tallest page.
        self.tabs = QTabBar()
        self.tabs.setDrawBase(False)
        for title in self.pages:
            self.tabs.addTab(title)
        self.native.layout().insertWidget(0, self.tabs)
        self.tabs.currentChanged.connect(self._turn_to)
        self._turn_to(0)

    @property
    def current(self) -> Tool:
        return list(self.pages.values())[self.tabs.currentIndex()]

    def disarm(self) -> None:
        """A tool that is out of sight takes no clicks."""
        self.explorer.armed.value = False

    def _turn_to(self, page: int) -> None:
        for number, tool in enumerate(self.pages.values()):
            tool.native.setHidden(number != page)
        self.disarm()
