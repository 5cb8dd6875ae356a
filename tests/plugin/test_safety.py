"""Whatever is pressed, deleted or closed, nothing breaks. pytest-qt fails a test on any error in a slot."""

import gc
import threading
import weakref

import napari
import numpy as np
import pytest
import tifffile
from napari._app_model import get_app_model
from qtpy.QtCore import Qt

from napari_iclass.errors import DeviceError
from napari_iclass.plugin.widgets.main import dock_widget
from tests.plugin.driving import FRAMES, PATIENCE, User
from tests.scenes import assert_close

OUTPUTS = {"beads I-CLASS", "beads phase mask"}


def test_second_run_cannot_start_during_one(user, solver):
    user.add()
    user.run_until(solver, 2)
    assert not user.widget.run_button.enabled
    user.widget.run()
    solver.release()
    user.settle()
    assert solver.runs == 1
    assert user.widget.run_button.enabled


@pytest.mark.parametrize("deleted", [{"beads"}, {"beads I-CLASS"}])
def test_deleting_some_layers_mid_run_still_gives_the_image(deleted, window_user, solver, expected):
    user = window_user
    user.add()
    user.run_until(solver, 2)
    for name in deleted:
        user.viewer.layers.remove(name)
    solver.release()
    user.settle()
    assert user.names == {"beads", *OUTPUTS} - deleted | {"beads I-CLASS"}
    user.set_sigma(0.1)
    assert_close(user.image(), expected.image(0.1))
    assert not user.error


@pytest.mark.parametrize("deleted", [OUTPUTS, {"beads", *OUTPUTS}])
def test_deleting_all_of_a_runs_layers_ends_it(deleted, user, solver):
    user.add()
    user.run_until(solver, 2)
    for name in deleted:
        user.viewer.layers.remove(name)
    user.wait(lambda: not user.widget.controller.running)
    solver.release()
    user.settle()
    assert (solver.steps, user.names, user.error) == (3, {"beads"} - deleted, "")
    assert user.widget.result.native.isHidden()


def test_deleting_a_stack_while_it_loads_ends_its_run(user, solver):
    frames = SlowFrames()
    user.add(frames)
    user.press(user.widget.run_button)
    user.viewer.layers.clear()
    user.wait(lambda: not user.widget.controller.running)
    frames.free.set()
    user.settle()
    assert (solver.steps, user.names) == (0, set())


def open_from_the_menu():
    get_app_model().commands.execute_command("napari-iclass.widget").result()


def test_there_is_one_dock_however_it_is_opened(window_user, solver, expected):
    user, window = window_user, window_user.viewer.window
    user.add()
    user.run_until(solver, 2)
    open_from_the_menu()
    assert list(window.dock_widgets) == ["Reconstruct (I-CLASS)"]
    _, second = window.add_plugin_dock_widget("napari-iclass")
    second.run()
    user.wait(lambda: list(window.dock_widgets.values()) == [user.widget])
    solver.release()
    user.settle()
    assert (solver.runs, solver.steps) == (1, expected.iterations)

    window.remove_dock_widget("all")
    dock, first = window.add_plugin_dock_widget("napari-iclass")
    open_from_the_menu()
    user.wait(lambda: list(window.dock_widgets.values()) == [first])
    user.wait(lambda: dock.windowTitle() == "Reconstruct (I-CLASS)")


def test_closing_the_dock_halts_the_run_and_a_new_one_continues_it(window_user, solver, expected):
    user = window_user
    user.add(FRAMES[:, ::-1], "first")
    user.run()
    solver.runs = solver.steps = 0
    user.add()
    user.run_until(solver, 2)
    user.widget.native.parent().destroyOnClose()
    solver.release()
    user.wait_for_threads()
    assert (solver.steps, user.names > OUTPUTS) == (3, True)

    user.widget = dock_widget(user.viewer)
    user.settle()
    assert (user.front, user.widget.result.title.value) == ("beads I-CLASS", "No verdict yet: beads")
    assert (user.widget.input.layer.value.name, user.widget.result.save.enabled) == ("beads", False)
    user.finish(user.widget.stop_button)
    assert_close(user.image(), expected.image())
    assert solver.runs == 1


def test_closing_the_window_halts_the_run(private_settings, solver, qtbot):
    viewer = napari.Viewer(show=False)
    user = User(viewer, dock_widget(viewer), qtbot)
    user.add()
    user.run_until(solver, 2)
    viewer.close()
    solver.release()
    user.wait_for_threads()
    assert (solver.steps, user.names) == (3, set())


class SlowFrames:
    """An array whose last frames arrive only when they are allowed to."""

    shape, dtype, ndim, size = FRAMES.shape, FRAMES.dtype, FRAMES.ndim, FRAMES.size

    def __init__(self):
        self.free = threading.Event()

    def __getitem__(self, key):
        if threading.current_thread() is not threading.main_thread() and key[0] > 20:
            assert self.free.wait(PATIENCE)
        return FRAMES[key]


def test_loading_shows_progress_and_can_be_stopped(user, solver):
    frames = SlowFrames()
    user.add(frames)
    user.press(user.widget.run_button)
    user.wait(lambda: " of " in user.widget.progress.status.value)
    user.press(user.widget.stop_button)
    frames.free.set()
    user.settle()
    assert (solver.steps, user.names, user.error) == (0, {"beads"}, "")
    assert user.run().reliable


@pytest.mark.parametrize(
    ("error", "message", "where"),
    [
        (DeviceError("The card is gone."), "The card is gone.", "user"),
        (RuntimeError("cudaErrorUnknown:\nlost"), "(RuntimeError: cudaErrorUnknown: lost)", "window_user"),
        (MemoryError(), "memory ran out", "user"),
    ],
)
def test_failing_run_gives_one_message_and_keeps_the_earlier_result(
    error, message, where, request, solver, expected
):
    user = request.getfixturevalue(where)
    user.add()
    user.run()
    solver.error = error
    user.run_until(solver, 2)
    solver.release()
    user.settle()
    assert message in user.error
    assert_close(user.image(), expected.image())
    user.reweight("frames")  # the frames were let go for the run, and are found again
    assert_close(user.image(), expected.image(reweighting="frames"))
    assert not user.error
    assert user.widget.run_button.enabled


def test_bad_input_gives_one_message_and_leaves_the_widget_usable(user, tmp_path):
    def refusal():
        user.finish(user.widget.run_button)
        assert "\n" not in user.error
        return user.error

    tifffile.imwrite(tmp_path / "gone.tif", FRAMES)
    user.open(tmp_path / "gone.tif")
    (tmp_path / "gone.tif").unlink()
    assert "gone.tif" in refusal()
    user.viewer.layers.clear()
    user.add(np.full(FRAMES.shape, np.nan), "nan", contrast_limits=(0, 1))
    assert "NaN" in refusal()
    user.add()
    for name, text, cause in (
        ("low_pass", "half", "from 0.01 to 1"),
        ("frame_range", "0, 99", "within 0 to 24"),
        ("crop", "1, 2, x", "top, bottom, left, right"),
        ("memory_limit", "1 kB", "need at least"),
    ):
        user.widget.settings.fields[name].value = text
        assert cause in refusal()
        assert user.widget.estimate.native.isHidden()  # or it would say the same again
        user.widget.settings.fields[name].value = "none"
        user.settle()
        assert (user.error, user.widget.estimate.native.isHidden()) == ("", False)
    assert user.run().reliable


def test_running_again_piles_up_nothing_and_deleting_frees_the_result(window_user):
    user = window_user
    user.add()
    gc.disable()  # a large stack cannot wait for the collector
    try:
        results, spectra = [], []
        for _ in range(3):
            results.append(weakref.ref(user.run()))
            spectra.append(weakref.ref(user.result._field.whole.spectra))
        assert len(user.viewer.layers) == 3
        assert [[ref() is not None for ref in refs] for refs in (results, spectra)] == [
            [False, False, True]
        ] * 2
        for name in OUTPUTS:
            user.viewer.layers.remove(name)
        user.settle()
        assert (results[-1](), spectra[-1]()) == (None, None)
    finally:
        gc.enable()
    assert user.widget.result.native.isHidden()


def test_two_stacks_keep_their_own_sigma(user, expected):
    first = user.add()
    user.run()
    user.set_sigma(0.02)
    user.add(FRAMES[:, ::-1], "other")
    assert user.widget.result.native.isHidden()
    other = user.run()
    assert user.typed_sigma == pytest.approx(other.auto_sigma(), rel=1e-5)
    user.set_sigma(3)

    user.widget.input.layer.value = first
    assert user.typed_sigma == 0.02
    user.set_sigma(0.03)
    user.viewer.layers.selection.active = user.viewer.layers["other phase mask"]
    user.settle()
    assert (user.typed_sigma, user.widget.input.layer.value.name) == (3, "other")
    assert_close(user.image(), expected.image(0.03))
    assert_close(user.image("other"), other.image(3))


def test_renamed_output_follows_the_slider_and_a_duplicate_does_not(user, expected):
    user.add()
    user.run()
    layer = user.viewer.layers["beads I-CLASS"]
    data, options, _ = layer.as_layer_data_tuple()
    copy = user.add(data.copy(), "copy", metadata=options["metadata"])
    layer.name = "mine"
    user.set_sigma(0.1)
    assert_close(layer.data, expected.image(0.1))
    assert_close(copy.data, expected.image())


def test_names_stay_text(user):
    user.add(name="<b>bold</b>")
    user.run()
    assert "<b>bold</b>" in user.widget.result.title.value
    for label in (user.widget.result.title, user.widget.estimate, user.widget.error):
        assert label.native.textFormat() == Qt.TextFormat.PlainText
