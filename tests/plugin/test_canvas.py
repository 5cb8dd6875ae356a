"""What the canvas shows, in a viewer that is the user's."""

import gc
import threading

import numpy as np
import pytest
import tifffile
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt

from napari_iclass import iterate
from napari_iclass.plugin import run, samples
from napari_iclass.plugin.display import painter
from napari_iclass.steps import Step
from tests.plugin.driving import FRAMES, PATIENCE, SCENE
from tests.scenes import assert_close

MICRONS = {"scale": (1, 0.1, 0.1), "units": ("pixel", "µm", "µm")}


def assert_fills_the_canvas(user, side, centre):
    camera = user.viewer.scene.camera
    assert side * camera.zoom == pytest.approx(0.95 * min(user.viewer.canvas.size))
    assert camera.center[1:] == pytest.approx((centre, centre))


@pytest.mark.parametrize("gridded", [False, True])
def test_a_run_adds_its_layers_above_their_stack_and_changes_nothing_else(gridded, user, monkeypatch):
    viewer, camera = user.viewer, user.viewer.scene.camera
    stack = user.add()
    image = user.add(SCENE.truth, "mine", blending="additive")
    labels, points = viewer.add_labels(np.ones((64, 64), int)), viewer.add_points([[5, 5]])
    viewer.canvas.grid.enabled, camera.zoom, camera.center = gridded, 3.5, (0, 9, 12)
    changes = []
    for emitter in (camera.events, viewer.canvas.grid.events, viewer.canvas.overlays.scale_bar.events):
        emitter.connect(lambda: changes.append("viewer"))
    for layer in viewer.layers:
        layer.events.visible.connect(lambda: changes.append("eye"))
    monkeypatch.setattr(gc, "disable", lambda: changes.append("collector"))
    for _ in range(2):
        user.run()
    result, mask = user.layer("beads I-CLASS"), user.layer("beads phase mask")
    assert list(viewer.layers) == [stack, result, mask, image, labels, points]
    assert (changes, result.visible, viewer.layers.selection.active) == ([], True, points)
    assert (user.widget.insets.note.value, result.name_overlay.visible) == ("", False)


def test_an_eye_that_is_turned_on_shows_its_layer(user):
    stack = user.add()
    user.run()
    fronts = []
    for layer, eyes in ((user.layer("beads phase mask"), (True, False)), (stack, (False, True, False))):
        for layer.visible in eyes:
            user.settle()
            fronts.append(user.front.removeprefix("beads "))
    assert fronts == ["phase mask", "I-CLASS", "I-CLASS", "beads", "I-CLASS"]


def test_the_canvas_and_the_verdict_turn_together(user):
    first = user.add()
    user.run()
    user.add(FRAMES[:, ::-1], "other")
    user.run()
    user.widget.input.layer.value = first
    user.settle()
    assert (user.front, user.widget.result.title.value) == ("beads I-CLASS", "Reliable: beads")
    user.layer("other I-CLASS").visible = True
    user.settle()
    assert (user.front, user.widget.result.title.value) == ("other I-CLASS", "Reliable: other")
    assert user.widget.input.layer.value.name == "other"
    assert {"beads", "other"} < user.visible


def test_the_dock_names_a_layer_that_covers_the_result(user):
    user.add()
    user.add(SCENE.truth, "photo")
    user.run()
    assert (user.front, user.widget.insets.note.value) == ("photo", "photo covers beads I-CLASS.")
    user.finish(user.widget.insets.uncover)
    assert (user.front, user.widget.insets.note.value) == ("beads I-CLASS", "")


@pytest.mark.parametrize("clicks", [False, True])
def test_a_quick_solvers_previews_are_played_without_holding_it_up(clicks, user, solver, qtbot, monkeypatch):
    monkeypatch.setattr(run, "LONGEST_LAG", 1e9)
    monkeypatch.setattr(painter, "SHORTEST_PAUSE", 1e9)  # the first preview stays
    controller, previews = user.widget.controller, [step.preview().image for step in iterate(FRAMES)]
    user.add()
    user.press(user.widget.run_button)
    user.wait(lambda: user.widget.progress.status.value.startswith("Playing back iteration 1 "))
    assert (solver.steps, controller.solver.busy) == (len(previews), False)
    assert user.widget.result.title.value == "No verdict yet: beads"
    seen, layer = [user.image()], user.layer("beads I-CLASS")
    layer.events.data.connect(lambda: seen.append(layer.data))
    if clicks:
        qtbot.mouseClick(user.widget.estimate.native, Qt.MouseButton.LeftButton)
    else:
        monkeypatch.setattr(painter, "SHORTEST_PAUSE", 0)
        monkeypatch.setattr(painter, "monotonic", iter(np.arange(1e10, 2e10, 1e5)).__next__)
    user.settle()
    assert len(seen) == (2 if clicks else len(previews))
    for image, wanted in zip(seen[:-1], previews, strict=False):
        assert np.corrcoef(image.ravel(), wanted.ravel())[0, 1] > 0.995
    assert_close(seen[-1], user.result.image())


def test_a_click_skips_to_the_last_preview_while_the_images_are_still_formed(user, qtbot, monkeypatch):
    monkeypatch.setattr(run, "LONGEST_LAG", 1e9)
    monkeypatch.setattr(painter, "SHORTEST_PAUSE", 1e9)
    *_, last = iterate(FRAMES)
    free, result = threading.Event(), Step.result
    monkeypatch.setattr(Step, "result", lambda *given: free.wait(PATIENCE) and result(*given))
    user.add()
    user.press(user.widget.run_button)
    user.wait(lambda: (step := user.widget.controller.session.live) and step.iteration == last.iteration)
    qtbot.mouseClick(user.widget.estimate.native, Qt.MouseButton.LeftButton)
    monkeypatch.setattr(painter, "SHORTEST_PAUSE", 0)
    user.wait(lambda: np.array_equal(user.layer("beads phase mask").data, last.phase_mask))
    free.set()
    user.settle()


def test_previews_that_have_waited_too_long_are_left_out(monkeypatch):
    monkeypatch.setattr(run, "LONGEST_LAG", 2)
    kept, step, due = run.Replay(), next(iterate(FRAMES)), []
    for step.iteration in range(1, 5):
        monkeypatch.setattr(run, "monotonic", lambda: 0.9 * step.iteration)
        kept.record(step)
        due.append(kept.next_to_play(after=0, before=9)[0])
    assert due == [1, 1, 1, 2]


def test_a_calibrated_stack_after_the_example_fills_the_canvas_with_no_warning(
    window_user, monkeypatch, tmp_path
):
    user, metadata = window_user, {"axes": "TYX", "unit": "um"}
    monkeypatch.setattr(notification_manager, "records", [])
    monkeypatch.setattr(samples, "SCENE", SCENE.scene)
    user.widget.settings.set("iterations", 2)
    user.finish(user.widget.opener.example)
    example = user.widget.input.layer.value
    tifffile.imwrite(tmp_path / "fine.tif", FRAMES, imagej=True, resolution=(10, 10), metadata=metadata)
    user.open(tmp_path / "fine.tif")
    user.run()
    assert_fills_the_canvas(user, 6.4, 3.15)
    user.widget.input.layer.value = example
    user.set_sigma(0.1)
    assert_fills_the_canvas(user, 64, 31.5)
    assert (user.viewer.layers.units is not None, notification_manager.records) == (True, [])


def test_view_fits_when_napari_draws_in_another_layers_unit(user):
    user.add(FRAMES[0], "nanometres", units=("nm", "nm"))
    layer = user.add(**MICRONS)
    user.add(name="other", units=("pixel", "nm", "nm"))
    user.viewer.scene.camera.center = 0, -50, -50
    user.widget.input.layer.value = layer
    assert_fills_the_canvas(user, 6400, 3150)


def test_contrast_set_by_hand_survives_sigma_until_auto(user):
    user.add()
    user.run()
    layer = user.viewer.layers["beads I-CLASS"]
    automatic = list(layer.contrast_limits)
    layer.contrast_limits = by_hand = [1.0, 40 * automatic[1]]
    assert user.sigma.auto.enabled
    for sigma in (0.01, 5):
        user.set_sigma(sigma)
        assert layer.contrast_limits == pytest.approx(by_hand)
    user.finish(user.sigma.auto)
    assert layer.contrast_limits == pytest.approx(automatic)


def test_wipe_lays_the_uncorrected_image_over_the_left_of_the_result(user):
    user.add(translate=(0, 5, 7), **MICRONS)
    result, wipe, layers = user.run(), user.widget.result.wipe, user.viewer.layers
    wipe.slider.value = wipe.slider.max // 4
    user.settle()
    user.set_sigma(0.1)
    assert (wipe.on.value, user.viewer.canvas.grid.enabled) == (True, False)
    _, image, before = (layer for layer in layers if layer.visible)
    assert before.data.shape == pytest.approx((64, 17), abs=1)
    assert_close(before.data[:, :15], result.confocal[:, :15])
    assert_close(image.data, result.image(0.1))
    assert before.data_to_world((9, 9)) == image.data_to_world((9, 9))

    wipe.on.value = False
    user.settle()
    assert user.front == "beads I-CLASS"
