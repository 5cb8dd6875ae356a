"""What the canvas shows: the view, the overlays, the contrast and the wipe."""

import gc
import weakref

import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QTimer

from tests.plugin.driving import FRAMES
from tests.scenes import assert_close

MICRONS = {"scale": (1, 0.1, 0.1), "units": ("pixel", "µm", "µm")}


def assert_fills_its_panel(user, side, centre):
    camera, panel = user.viewer.scene.camera, user.viewer.canvas.viewbox_size(user.viewer.layers)
    assert side * camera.zoom == pytest.approx(0.95 * min(panel))
    assert camera.center[1:] == pytest.approx((centre, centre))


def test_calibrated_crop_fills_its_panel_beside_a_stack_in_pixels(window_user, monkeypatch):
    user, overlays = window_user, window_user.viewer.canvas.overlays
    monkeypatch.setattr(notification_manager, "records", [])
    user.widget.settings.set("iterations", 2)
    first = user.add()
    user.run()
    assert not overlays.scale_bar.visible
    user.add(FRAMES, "fine", **MICRONS)
    user.widget.settings.set("crop", (32, 64, 32, 64))
    user.run()
    assert_fills_its_panel(user, 3.2, 4.75)
    assert sum("Inconsistent units" in each.message for each in notification_manager.records) == 1
    assert (overlays.scale_bar.visible, overlays.text.visible) == (True, True)
    assert overlays.text.text in ("scale in \u00b5m", "scale in \u03bcm")  # it depends on Pint's version

    user.widget.input.layer.value = first
    user.settle()
    assert_fills_its_panel(user, 64, 31.5)
    assert (overlays.scale_bar.visible, overlays.text.visible) == (False, False)


def test_scale_bar_follows_the_stack_and_stays_off_once_turned_off(user):
    overlays = user.viewer.canvas.overlays
    user.add(FRAMES[0], "in pixels")
    layer = user.add(**MICRONS)
    assert (overlays.scale_bar.visible, overlays.text.visible) == (True, True)
    overlays.scale_bar.visible = False
    user.widget.refresh()
    assert not overlays.scale_bar.visible
    overlays.scale_bar.visible = True
    user.viewer.layers.remove(layer)
    user.settle()
    assert (overlays.scale_bar.visible, overlays.text.visible) == (False, False)


def test_view_fits_when_napari_draws_in_another_layers_unit(user):
    user.add(FRAMES[0], "nanometres", units=("nm", "nm"))
    user.add(**MICRONS)
    user.widget.settings.set("iterations", 2)
    user.run()
    assert_fills_its_panel(user, 6400, 3150)


def test_event_loop_turns_between_any_two_changes_of_the_scene(user):
    user.widget.settings.set("iterations", 2)
    user.add()
    user.run()
    user.add(FRAMES, "other")
    grid, waiting, changes = user.viewer.canvas.grid, [], []

    def changed(event):
        if event.type in ("inserted", "visible"):
            changes.append((bool(waiting), grid.enabled))
            waiting.append(event.type)
            QTimer.singleShot(0, waiting.clear)

    user.viewer.layers.events.connect(changed)
    user.run()
    assert changes == [(False, False)] * 3  # two added and one hidden
    assert gc.isenabled()


def test_closing_the_dock_amid_changes_leaves_the_canvas_drawing(window_user):
    user = window_user
    canvas, stage = user.viewer.window._qt_viewer.canvas.native, user.widget.controller.outputs.stage
    held = []

    def close():
        held.append(not canvas.updatesEnabled())
        QTimer.singleShot(0, lambda: user.viewer.window.remove_dock_widget("all"))

    stage.change("close", close)
    user.wait(lambda: not user.viewer.window.dock_widgets)
    assert (held, canvas.updatesEnabled(), gc.isenabled()) == ([True], True, True)


def test_grids_that_napari_has_outgrown_are_freed(window_user):
    user = window_user
    user.widget.settings.set("iterations", 2)
    user.add()
    user.run()
    user.widget.result.keep.value = True
    user.run()
    grid = weakref.ref(user.viewer.window._qt_viewer.canvas.grid)
    user.widget.result.keep.value = True
    user.run()
    assert sorted(user.viewer.canvas.grid.actual_shape(user.viewer.layers)) == [1, 3]  # no cell is empty
    gc.collect()
    assert grid() is None
    user.widget.insets.shown[user.layer("beads #3 phase mask")].click()
    user.settle()
    assert (user.error, user.layer("beads #3 phase mask").colorbar.visible) == ("", True)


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
    image, before = (layer for layer in layers if layer.visible)
    assert before.data.shape == pytest.approx((64, 17), abs=1)
    assert_close(before.data[:, :15], result.confocal[:, :15])
    assert_close(image.data, result.image(0.1))
    assert before.data_to_world((9, 9)) == image.data_to_world((9, 9))

    wipe.on.value = False
    user.settle()
    assert user.visible == {"beads I-CLASS"}
