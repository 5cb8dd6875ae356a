"""The dock's own behaviour: no work is lost without a word, and things are where a newcomer looks."""

import itertools

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QCloseEvent, QOpenGLContext
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QLineEdit,
    QListView,
    QSlider,
    QTabBar,
)

from napari_iclass import Settings
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.plugin.widgets import dialogs
from tests.plugin.driving import FRAMES
from tests.scenes import assert_close


@pytest.fixture
def active_user(window_user):
    window = window_user.widget.native.window()
    window.show()
    window.activateWindow()
    window_user.wait(window.isActiveWindow)
    yield window_user
    window.hide()


def test_quitting_asks_about_what_is_not_saved_even_with_the_dock_closed(
    window_user, monkeypatch, answer, tmp_path
):
    user, window, asked = window_user, window_user.widget.native.window(), []
    monkeypatch.setattr(dialogs, "may_quit", lambda _, names: asked.append(names))
    user.widget.settings.set("iterations", 2)
    for name in ("saved", "retuned", "unsaved"):
        user.add(name=name)
        user.run()
        if name != "unsaved":
            answer("path_to_write", str(tmp_path / name))
            user.finish(user.widget.result.save)
        if name == "retuned":
            user.set_sigma(0.123)
    user.viewer.window.remove_dock_widget("all")
    QApplication.sendEvent(window, event := QCloseEvent())
    assert (asked, event.isAccepted()) == ([["retuned", "unsaved"]], False)


@pytest.mark.parametrize("kind", ["I-CLASS", "phase mask"])
def test_a_renamed_result_is_not_overwritten(kind, user):
    user.add()
    user.widget.settings.set("iterations", 2)
    user.run()
    layer = user.layer(f"beads {kind}")
    layer.name, before = "mine", layer.data.copy()
    user.widget.settings.set("edge", "hann")
    user.run()
    assert_close(user.layer("mine").data, before)
    assert "beads #2 I-CLASS" in user.visible


def test_the_keyboard_runs_and_previews_leave_a_half_typed_name_alone(active_user, solver, qtbot):
    user = active_user
    user.add()
    canvas = user.viewer.window._qt_viewer.canvas.native
    canvas.setFocus()
    solver.hold_after = 2
    qtbot.keyClick(canvas, Qt.Key.Key_Return, Qt.KeyboardModifier.ControlModifier)
    user.wait(lambda: user.front == "beads I-CLASS" and user.image().any())

    view = user.viewer.window._qt_viewer.layers
    QListView.edit(view, view.currentIndex())
    box = view.findChild(QLineEdit)
    qtbot.keyClicks(box, "mne")
    box.setCursorPosition(1)
    solver.release()
    user.wait(lambda: not user.widget.controller.solver.busy)
    qtbot.wait(50)
    qtbot.keyClicks(box, "i")
    assert box.text() == "mine"
    qtbot.keyClick(box, Qt.Key.Key_Escape)
    user.settle()
    assert user.result.reliable


def test_a_layer_is_freed_in_the_canvases_own_opengl_context(active_user):
    user = active_user
    user.add(FRAMES[0])
    canvas = user.viewer.window._qt_viewer.canvas.native
    canvas.doneCurrent()  # as after Qt has drawn the dock
    user.viewer.layers.pop()
    assert QOpenGLContext.currentContext() is canvas.context()


def test_a_remedy_stays_with_its_stack(user, monkeypatch):
    monkeypatch.setattr(Verdict, "remedy", {"scatterer": "changing"})
    form, first, shared = user.widget.settings, user.add(), Settings(method="classic", iterations=2)
    form.set("method", "classic")
    form.set("iterations", 2)
    user.run()
    user.finish(user.widget.result.remedy)
    remedied = Settings(scatterer="changing", iterations=2)
    assert (user.result.settings, form.read_shared()) == (remedied, shared)
    user.add(FRAMES, "next")
    assert form.read() == shared
    user.widget.input.layer.value = first
    assert form.read() == remedied


def test_run_stays_put_and_an_error_shows_under_its_button(user, answer, tmp_path):
    widget = user.widget
    widget.native.resize(340, 700)
    widget.native.show()

    def top(control):
        user.settle()
        return control.native.mapTo(widget.native, QPoint()).y()

    place = top(widget.run_button)
    assert top(widget.input.layer) < top(widget.settings.fields["sample"]) < top(widget.settings.draw) < place
    user.add()
    widget.settings.fields["crop"].value = "a long and wrong crop " * 4
    user.finish(widget.run_button)
    assert 0 < top(widget.error) - top(widget.run_button) < 50
    assert top(widget.run_button) == place
    widget.settings.set("crop", None)
    user.run()
    assert top(widget.run_button) == place

    answer("path_to_write", str(tmp_path / "a.png"))
    widget.tools_fold.open()
    widget.tools.tabs.setCurrentIndex(list(widget.tools.pages).index("Reference"))
    for button in (widget.result.save, widget.tools.reference.compare):
        user.finish(button)
        assert 0 < top(widget.error) - top(button) < 50
        assert not widget.error.native.visibleRegion().isEmpty()


def test_the_experiments_settings_are_in_sight_and_one_word_means_automatic(user):
    user.add()
    fields = user.widget.settings.fields
    in_sight = {name for name, control in fields.items() if control.native.isVisibleTo(user.widget.native)}
    assert in_sight == {"sample", "scatterer", "crop"} & Settings.model_fields.keys()
    assert (
        fields["edge"].current_choice
        == fields["align"].current_choice
        == fields["device"].value
        == "automatic"
    )
    assert user.widget.settings.read() == Settings()


def test_tab_reaches_every_control_from_the_top_down_and_marks_it(active_user):
    user, widget, window = active_user, active_user.widget, active_user.widget.native.window()
    user.add()
    user.run()
    widget.settings_fold.open()
    widget.tools_fold.open()
    user.settle()
    kinds = QAbstractButton, QComboBox, QLineEdit, QSlider, QAbstractSpinBox
    controls = {each for kind in kinds for each in widget.native.findChildren(kind)}
    controls = {each for each in controls if each.isVisible() and each.isEnabled()}
    controls = {each for each in controls if not isinstance(each.parent(), QAbstractSpinBox | QTabBar)}
    plain, reached = {each: each.grab().toImage() for each in controls}, []
    user.viewer.window._qt_viewer.canvas.native.setFocus()
    while window.focusNextChild() and widget.native.isAncestorOf(control := window.focusWidget()):
        reached.append(control)
        assert control not in controls or control.grab().toImage() != plain[control]
    assert controls <= set(reached)
    widget.scroll.verticalScrollBar().setValue(0)
    tops = [each.mapTo(widget.native, QPoint()).y() for each in reached]
    assert all(later > earlier - 15 for earlier, later in itertools.pairwise(tops))


def test_the_canvas_keeps_half_of_a_small_window(active_user):
    user, window = active_user, active_user.widget.native.window()
    window.resize(1366, 768)
    user.add()
    user.run()
    assert 2 * user.viewer.window._qt_viewer.canvas.native.width() >= window.width() == 1366


def test_the_plot_has_one_curve_that_does_not_jump_where_frames_join_the_fit(user):
    user.add()
    history, plot = user.run().history, user.widget.progress.plot
    assert history[0].frames < history[-1].frames
    assert [curve.heights for curve in plot.curves] == [[record.figure for record in history]]
    user.widget.settings.set("method", "classic")
    user.run()
    (curve,), changes = plot.curves, np.cumsum([record.change for record in user.result.history])
    assert curve.heights == pytest.approx(changes / changes[-1])
