"""The dock's own behaviour: no work is lost without a word, and things are where a newcomer looks."""

import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QCloseEvent, QOpenGLContext
from qtpy.QtWidgets import QApplication, QLineEdit, QListView

from napari_iclass import Settings
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.plugin.messages import split_verdict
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
    user, window = active_user, active_user.widget.native.window()
    user.add()
    canvas = user.viewer.window._qt_viewer.canvas.native
    canvas.setFocus()
    window.focusNextChild()
    assert window.focusWidget() is user.widget.run_button.native
    solver.hold_after = 2
    qtbot.keyClick(canvas, Qt.Key.Key_Return, Qt.KeyboardModifier.ControlModifier)
    user.wait(lambda: user.visible == {"beads I-CLASS"} and not user.widget.controller.outputs.stage.busy)

    view = user.viewer.window._qt_viewer.layers
    QListView.edit(view, view.currentIndex())
    box = view.findChild(QLineEdit)
    qtbot.keyClicks(box, "mne")
    box.setCursorPosition(1)
    solver.release()
    user.settle()
    qtbot.keyClicks(box, "i")
    assert box.text() == "mine"
    qtbot.keyClick(box, Qt.Key.Key_Escape)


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

    user.add()
    place = top(widget.run_button)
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


@pytest.mark.parametrize(
    ("message", "parts"),
    [
        ("Reliable: all is well (score 0.89, 0.15 needed).", ("All is well.", "")),
        (
            "Not reliable everywhere (2 of 3 pass): it is 0.5 dim: see. Do a. Do b.",
            ("It is 0.5 dim: see.", "Do a. Do b."),
        ),
        ("Not judged. Too few frames. Record more.", ("Too few frames.", "Record more.")),
        ("The sample moves. Say so.", ("The sample moves.", "Say so.")),
    ],
)
def test_a_verdict_splits_into_what_was_seen_and_what_to_do(message, parts):
    assert split_verdict(message) == parts
