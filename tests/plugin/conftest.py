"""A fresh widget for each test: docked in a real napari window, or on napari's model alone."""

import gc
import threading

import napari
import pytest
from napari.components import ViewerModel
from napari.settings import NapariSettings
from npe2 import PluginManager

from napari_iclass import reconstruct
from napari_iclass.plugin import controller, run
from napari_iclass.plugin.display import painter
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.dock import memory_of
from napari_iclass.plugin.widgets.main import IClassWidget, dock_widget
from napari_iclass.plugin.widgets.plot import Plot
from tests.plugin.driving import FRAMES, PATIENCE, User


@pytest.fixture(scope="session")
def private_settings():
    PluginManager.instance().discover()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("napari.settings._SETTINGS", NapariSettings(config_path=None))
        yield


@pytest.fixture(scope="session")
def window(qapp, private_settings):
    viewer = napari.Viewer(show=False)
    yield viewer
    viewer.close()


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    """They are for the eye."""
    monkeypatch.setattr(painter, "SHORTEST_PAUSE", 0)
    monkeypatch.setattr(run, "LONGEST_LAG", 0)
    monkeypatch.setattr(controller, "POLL_MILLISECONDS", 5)


@pytest.fixture(scope="session")
def expected():
    return reconstruct(FRAMES)


@pytest.fixture
def user(qtbot, solver, private_settings, monkeypatch):
    """With no canvas, which is slow to add and remove layers."""
    viewer = ViewerModel()
    monkeypatch.setattr("napari.current_viewer", lambda: viewer)
    user = User(viewer, IClassWidget(viewer), qtbot)
    gc.freeze()
    yield user
    solver.release()
    paint_all(user.widget)
    user.widget.close()
    user.wait_for_threads()


@pytest.fixture
def window_user(window, qtbot, solver):
    user = User(window, dock_widget(window), qtbot)
    gc.freeze()  # napari collects garbage for each deleted layer, which is slow with so many objects
    yield user
    solver.release()
    paint_all(dock_widget(window))
    window.window.remove_dock_widget("all")
    user.wait_for_threads()
    window.canvas.grid.enabled, window.dims.ndisplay = False, 2
    gc.freeze()
    window.layers.clear()
    memory_of(window).controls.clear()


@pytest.fixture
def answer(monkeypatch):
    return lambda dialog, value: monkeypatch.setattr(dialogs, dialog, lambda *_: value)


def paint_all(widget):
    """In whatever state a test left them, folded away or not: an error while painting kills PySide6."""
    for part in (widget.native, *widget.native.findChildren(Plot)):
        assert not part.grab().isNull()


class Solver:
    """The real solver, counted, which a test can hold still in the middle of a run or make fail."""

    def __init__(self, iterate):
        self._iterate, self._free = iterate, threading.Event()
        self.runs = self.steps = 0
        self.held = False
        self.hold_after = self.error = None

    def release(self):
        self._free.set()

    def __call__(self, *arguments, **options):
        self.runs += 1
        for step in self._iterate(*arguments, **options):
            self.steps += 1
            yield step
            if step.iteration == self.hold_after:
                self.held = True
                assert self._free.wait(PATIENCE)
                if self.error:
                    raise self.error


@pytest.fixture
def solver(monkeypatch):
    solver = Solver(run.iterate)
    monkeypatch.setattr(run, "iterate", solver)
    return solver
