"""A newcomer's first minute: drops, the empty dock, the example and the command palette."""

import numpy as np
import pytest
import tifffile
from napari._app_model import get_app_model
from napari.utils.notifications import notification_manager
from numpy.testing import assert_array_equal
from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent
from qtpy.QtWidgets import QApplication

from napari_iclass.plugin import samples
from napari_iclass.plugin.inputs.layer_stack import layer_stack
from napari_iclass.plugin.widgets.main import dock_widget
from tests.plugin.driving import FRAMES, SCENE

pytestmark = pytest.mark.filterwarnings("ignore:.*QDragEnterEvent:DeprecationWarning")  # older Qt's only form


@pytest.fixture
def stack_file(tmp_path):
    tifffile.imwrite(tmp_path / "beads.tif", FRAMES)
    return tmp_path / "beads.tif"


def drop(user, path, target):
    files = QMimeData()
    files.setUrls([QUrl.fromLocalFile(str(path))])
    how = Qt.DropAction.CopyAction, files, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    for event in (QDragEnterEvent(QPoint(9, 9), *how), QDropEvent(QPointF(9, 9), *how)):
        QApplication.sendEvent(target, event)
    user.settle()


def test_the_dock_takes_a_drop_and_says_what_it_cannot_read(user, stack_file):
    widget = user.widget
    assert not widget.opener.native.isHidden()
    drop(user, stack_file.with_suffix(".docx"), widget.native)
    assert "beads.docx" in user.error
    drop(user, stack_file, widget.native)
    assert_array_equal(widget.input.layer.value.data, FRAMES)
    assert (user.error, widget.opener.native.isHidden(), widget.run_button.enabled) == ("", True, True)


def test_under_our_own_command_the_canvas_asks_for_no_reader(window_user, stack_file, monkeypatch):
    asked = []
    monkeypatch.setattr("napari._qt.qt_viewer.handle_gui_reading", lambda *given, **_: asked.append(given))
    window_user.widget.opener.take_all_drops()
    drop(window_user, stack_file, window_user.viewer.window._qt_viewer)
    assert (asked, window_user.names) == ([], {"beads"})


def test_our_reader_and_the_command_palette_lead_to_the_widget(window_user, stack_file, answer):
    user, commands = window_user, get_app_model().commands
    user.viewer.window.remove_dock_widget("all")
    user.viewer.open(stack_file, plugin="napari-iclass")
    assert list(user.viewer.window.dock_widgets) == ["Reconstruct (I-CLASS)"]
    user.widget = dock_widget(user.viewer)
    answer("files_to_open", [str(stack_file)])
    commands.execute_command("napari-iclass.get_reader").result()
    assert len(user.viewer.layers) == 2
    commands.execute_command("napari-iclass.write_result").result()
    assert "no result to save" in user.error


def test_the_example_ends_in_a_result_beside_its_truth(user, monkeypatch):
    monkeypatch.setattr(samples, "SCENE", SCENE.scene)
    user.finish(user.widget.opener.example)
    assert (user.front, user.small) == ("filaments I-CLASS", ["raw frame", "phase mask", "truth"])


def test_a_newly_opened_stack_is_what_you_see(user, tmp_path):
    viewer = user.viewer
    user.add(np.tile(FRAMES, (3, 1, 1)), translate=(0, 500, 500))
    user.widget.settings.set("iterations", 2)
    user.run()
    tifffile.imwrite(tmp_path / "short.tif", FRAMES[:10])
    user.open(tmp_path / "short.tif")
    assert (user.visible, user.small, viewer.dims.point[0]) == ({"beads", "short"}, [], 9)
    assert viewer.scene.camera.center[1:] == pytest.approx((31.5, 31.5))
    assert 64 * viewer.scene.camera.zoom == pytest.approx(0.95 * min(viewer.canvas.size))


@pytest.mark.parametrize("from_file", [False, True])
def test_a_guessed_frame_axis_can_be_overruled(from_file, user, tmp_path, monkeypatch):
    monkeypatch.setattr(notification_manager, "dispatch", lambda _: None)
    array = np.random.default_rng(0).integers(0, 99, (40, 36, 12), np.uint16)  # nothing tells which is which
    np.save(tmp_path / "a.npy", array)
    layer, choice = (
        user.open(tmp_path / "a.npy") if from_file else user.add(array),
        user.widget.input.frame_axis,
    )
    assert choice.enabled
    choice.native.setCurrentText("the columns (12)")
    user.settle()
    stack = layer_stack(*user.widget.input.chosen())
    assert_array_equal(layer.data, array.transpose(2, 0, 1))
    assert_array_equal(stack.frames[5], array[..., 5])
    assert user.widget.estimate.value == "12 frames of 40×36."
    if from_file:
        assert_array_equal(stack.origin.source.open().frames, layer.data)


def test_labelled_axes_are_not_questioned(user):
    user.add(axis_labels=("frame", "y", "x"))
    assert not user.widget.input.frame_axis.enabled
