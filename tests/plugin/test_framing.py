"""A small object in a large field, the small pictures beside it, and the replay."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import QEvent, QPoint, Qt
from qtpy.QtWidgets import QApplication

from napari_iclass import Result, iterate
from napari_iclass.io.saving import overview
from napari_iclass.io.saving.subject import find_subject
from napari_iclass.plugin import run
from tests.plugin.driving import FRAMES
from tests.scenes import assert_close


def spot(shape, y, x, width=3):
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * width**2)).astype(np.float32)


@pytest.mark.parametrize(
    ("shape", "y", "x"), [((512, 512), 100, 400), ((301, 1500), 297, 2), ((90, 70), 40, 30)]
)
@pytest.mark.parametrize("background", [0, 1000])
def test_a_small_object_is_framed_and_not_saturated(shape, y, x, background):
    light = 100 * spot(shape, y, x)
    image = background + light + np.random.default_rng(0).normal(0, 0.5, shape)
    box, column, (_, high) = find_subject(image)
    assert light[box].sum() > 0.99 * light.sum()
    assert max(image[box].shape) <= 48
    assert abs(column - x) <= 5
    assert high - background > 90


@pytest.mark.parametrize(
    "image",
    [
        np.zeros((64, 64)),
        np.ones((3, 900)),
        FRAMES[0],
        spot((256, 256), 9, 9) + spot((256, 256), 200, 200) / 8,
    ],
)
def test_a_field_that_is_flat_full_or_dimly_lit_elsewhere_is_shown_whole(image):
    subject = find_subject(image)
    assert image[subject.box].shape == image.shape
    assert subject.limits[0] < subject.limits[1]


def test_the_overview_enlarges_a_small_object(expected):
    result = replace(expected)
    result.confocal = np.ones((512, 512), np.float32)
    page = np.asarray(overview.draw_overview(result, spot((512, 512), 100, 400), 1, "restored"))
    after = page[overview.MARGIN + overview.LINE :, 2 * overview.MARGIN + overview.PANEL :][
        : overview.PANEL, :, 0
    ]
    assert (after > 128).sum() > max(5000, 10 * (after == 255).sum())  # unenlarged, it is 39 pixels


def test_a_button_zooms_to_the_object_and_the_wipe_cuts_it_at_the_same_zoom(user, monkeypatch):
    monkeypatch.setattr(Result, "image", lambda *_: spot((64, 64), 20, 45, 1.5))
    user.add()
    user.run()
    camera, wipe = user.viewer.scene.camera, user.widget.result.wipe
    user.finish(user.widget.insets.zoom)
    assert camera.center[1:] == pytest.approx((20, 45), abs=1)
    camera.zoom = zoom = 1.5 * camera.zoom
    for shown in (True, False):
        wipe.on.value = shown
        user.settle()
        assert (camera.zoom, "beads before" in user.visible) == (zoom, shown)
    assert user.layer("beads before").data.shape[1] - 1 == 45


def test_the_raw_frame_follows_the_slider_and_a_click_makes_it_large(user):
    user.add()
    user.run()
    user.viewer.dims.set_current_step(0, 3)
    user.settle()
    inset = user.inset("raw frame")
    picture = inset.icon().pixmap(64, 64).toImage()
    grey = [[picture.pixelColor(x, y).red() for x in range(64)] for y in range(64)]
    assert np.corrcoef(np.ravel(grey), FRAMES[3].ravel())[0, 1] > 0.99
    inset.click()
    user.settle()
    assert (user.visible, user.small) == ({"beads"}, ["result", "phase mask"])
    user.set_sigma(0.1)
    assert user.front == "beads I-CLASS"
    user.viewer.layers.remove("beads I-CLASS")
    user.settle()
    assert user.visible == {"beads"}


def test_dragging_along_the_plot_replays_each_iteration(user, qtbot, expected):
    user.add()
    user.run()
    plot = user.widget.progress.plot
    assert (plot.level, plot.along[2]) == (expected.verdict.threshold, str(expected.iterations))
    qtbot.mousePress(plot, Qt.MouseButton.LeftButton)
    for step in iterate(FRAMES):
        qtbot.mouseMove(plot, QPoint(round(plot.x_of(step.iteration - 0.5)), 40))
        assert np.corrcoef(user.image().ravel(), step.preview().image.ravel())[0, 1] > 0.995
        assert np.abs(user.layer("beads phase mask").data - step.phase_mask).max() < 0.02
    qtbot.mouseRelease(plot, Qt.MouseButton.LeftButton)
    user.set_sigma(0.1)
    QApplication.sendEvent(plot, QEvent(QEvent.Type.Leave))
    assert_close(user.image(), expected.image(0.1))
    assert_close(user.layer("beads phase mask").data, expected.phase_mask)


def test_a_long_run_keeps_evenly_spaced_moments(monkeypatch):
    monkeypatch.setattr(run, "MOST_MOMENTS", 4)
    kept, step = run.Replay(), next(iterate(FRAMES))
    for step.iteration in range(1, 14):
        kept.record(step)
    assert list(kept.moments) == [1, 5, 9, 13]
