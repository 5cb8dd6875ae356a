"""From a file to the live preview to the σ slider."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt

from napari_iclass import Result, Settings, open_stack, reconstruct
from napari_iclass.core.similarity import register
from napari_iclass.plugin import launch, samples
from napari_iclass.plugin.messages import in_words
from napari_iclass.plugin.pictures import MTF, PHASE_PSF, intensity
from tests.plugin.driving import FRAMES, PATIENCE, SCENE
from tests.scenes import assert_close


def test_file_to_preview_to_slider(window_user, solver, expected, tmp_path):
    user = window_user
    widget, viewer = user.widget, user.viewer
    assert not widget.run_button.enabled
    tifffile.imwrite(tmp_path / "beads.tif", FRAMES)
    user.open(tmp_path / "beads.tif")
    assert widget.estimate.value.endswith("24 frames of 64×64.")
    assert "memory" in widget.estimate.tooltip

    user.run_until(solver, 3)
    step = widget.controller.session.live
    assert_close(user.image(), step.preview().image)
    assert widget.progress.status.value.startswith("Iteration 3")
    assert widget.progress.status.value.endswith("left")
    assert (widget.progress.bar.value(), widget.progress.plot.count) == (3, 3)
    assert step.device in widget.progress.status.tooltip
    assert step.device_note[:7] in widget.progress.status.tooltip
    assert (user.front, user.small) == ("beads I-CLASS", ["raw frame", "phase mask"])

    user.type_sigma(0.05)
    user.wait(lambda: np.array_equal(user.image(), step.preview(0.05).image))
    solver.release()
    user.settle()
    assert_close(user.image(), expected.image(0.05))
    assert_close(viewer.layers["beads phase mask"].data, expected.phase_mask)
    assert widget.result.title.value == "Reliable: beads"

    user.sigma.slider.value = -100
    user.settle()
    assert user.typed_sigma == 0.01
    assert_close(user.image(), expected.image(0.01))
    assert viewer.layers["beads I-CLASS"].contrast_limits[1] == pytest.approx(user.image().max(), rel=0.3)
    assert user.image().max() > 2 * expected.image().max()

    user.finish(user.sigma.auto)
    assert user.typed_sigma == pytest.approx(expected.auto_sigma(), rel=1e-5)
    assert register(user.image(), SCENE.truth).correlation > 0.8
    assert solver.runs == 1


def test_stop_keeps_the_result_and_continue_ends_like_an_unbroken_run(user, solver, expected):
    user.add()
    user.stop_at(solver, 3)
    assert user.widget.progress.status.value.startswith("Stopped after 3 iterations")
    assert user.widget.result.title.value.startswith("Not")
    assert_close(user.image(), user.result.image())
    assert user.widget.stop_button.text == "Continue"

    user.finish(user.widget.stop_button)
    assert_close(user.image(), expected.image())
    assert (solver.runs, solver.steps) == (1, expected.iterations)
    assert not user.widget.stop_button.enabled


class HeldImages:
    """Records each image that a result is asked for, and can keep them from being made."""

    def __init__(self, monkeypatch):
        self.asked, self.free, image = [], threading.Event(), Result.image

        def held(result, sigma=None, reweighting=None):
            assert threading.current_thread() is not threading.main_thread()
            self.asked.append(sigma)
            assert self.free.wait(PATIENCE)
            return image(result, sigma, reweighting)

        monkeypatch.setattr(Result, "image", held)


def test_newest_sigma_wins_and_the_window_never_waits(user, expected, monkeypatch):
    user.add()
    user.run()
    wanted, images = expected.image(0.4), HeldImages(monkeypatch)
    for sigma in (0.1, 0.2, 0.3, 0.4):
        user.type_sigma(sigma)
    images.free.set()
    user.settle()
    assert images.asked == [0.1, 0.4]
    assert_close(user.image(), wanted)


def test_frames_reweighting_is_approximate_during_a_drag_and_exact_on_release(user, expected, monkeypatch):
    user.add()
    user.run()
    user.reweight("frames")
    assert_close(user.image(), expected.image(reweighting="frames"))
    exact = expected.image(0.5, "frames")
    user.sigma.handle.setSliderDown(True)
    user.sigma.slider.value = -15  # σ = 0.5
    user.settle()
    assert 0 < np.linalg.norm(user.image() - exact) < 0.25 * np.linalg.norm(exact)
    assert user.sigma.reweighting.value == "frames"

    images = HeldImages(monkeypatch)
    user.sigma.handle.setSliderDown(False)
    assert "exact" in user.widget.result.status.value
    images.free.set()
    user.settle()
    assert images.asked == [0.5]
    assert_close(user.image(), exact)
    assert user.widget.result.status.value == ""


def test_sigma_box_reads_what_people_type(user, qtbot):
    user.add()
    user.run()
    for text, sigma in (("2e-3", 0.002), ("0,25", 0.25), ("500", 10), ("e", 10)):
        user.sigma.box.selectAll()
        qtbot.keyClicks(user.sigma.box, text)
        qtbot.keyClick(user.sigma.box, Qt.Key.Key_Return)
        user.settle()
        assert user.widget.controller.session.shown[0] == sigma
        assert user.sigma.box.text() == f"{sigma:g}"


def test_other_outputs_are_added_on_request_and_follow_a_new_run(user, expected):
    user.add()
    user.run()
    wanted = {
        "uncorrected image": expected.confocal,
        "phase corrected only": expected.class_image,
        MTF: expected.mtf,
        "blur (PSF)": expected.psf,
        PHASE_PSF: expected.class_psf,
        "agreement map": expected.agreement_map,
        "corrected frames": expected.corrected_frames.compute(),
    }
    for kind in wanted:
        user.widget.result.extras[kind].trigger()
    user.settle()
    for kind, image in wanted.items():
        assert_close(np.asarray(user.viewer.layers[f"beads {kind}"].data), image)
    assert hasattr(user.viewer.layers["beads corrected frames"].data, "dask")

    user.widget.result.extras[MTF].trigger()
    user.widget.settings.set("low_pass", 0.5)
    result = user.run()
    assert not user.names & {f"beads {MTF}", "beads corrected frames"}
    assert_close(user.layer("beads uncorrected image").data, result.confocal)


def test_resolution_is_plotted_and_given_in_the_files_units(user):
    user.add(scale=(1, 250, 250), units=("pixel", "nm", "nm"))
    found, figures = user.run().resolution, user.widget.result.figures
    plot = figures.resolution
    assert plot.curves[0].legend.endswith(f" {250 * found.period:.0f} nm")
    assert (plot.curves[0].heights, plot.level) == (found.correlation, found.threshold)
    assert plot.limit / plot.count == pytest.approx(2 / found.period)  # the axis ends at 0.5 cycles a pixel
    assert (figures.is_open, figures.movement.isHidden()) == (False, True)


def test_movement_is_shown_if_there_was_any(user):
    user.add()
    result, figures = user.run(), user.widget.result.figures
    figures.describe(replace(result, shifts=np.linspace((-2, 1), (2, 0), len(FRAMES))))
    assert not figures.movement.isHidden()
    assert figures.movement.curves[0].ends == ("0", "4.0")
    assert [curve.heights[0] for curve in figures.movement.curves] == [0, 0.25]


def test_repairs_warnings_and_an_open_verdict_are_shown(user):
    overexposed = FRAMES[:4] * (65535 / np.percentile(FRAMES[:4], 98))
    frames = np.minimum(overexposed, 65535).astype(np.uint16)
    frames[1] = 0
    user.add(frames)
    user.widget.settings.set("iterations", 2)
    user.run()
    panel = user.widget.result
    assert panel.title.value.startswith("Not judged")
    assert "1 blank frame" in panel.figures.repairs.value
    assert "Saturated" in panel.warnings.value
    assert user.widget.progress.status.value.startswith("Reached the limit of 2 iterations")


def test_settings_are_folded_away_and_explained(user):
    assert not user.widget.settings_fold.is_open
    assert not user.widget.tools_fold.is_open
    assert user.widget.settings.read() == Settings()
    for name, field in Settings.model_fields.items():
        assert in_words(field.description)[:20] in user.widget.settings.fields[name].tooltip


@pytest.mark.parametrize("key", ["beads", "filaments", "resolution"])
def test_samples_come_with_their_true_object(key, user, monkeypatch):
    monkeypatch.setattr(samples, "SCENE", SCENE.scene)
    stack, truth = user.viewer.open_sample("napari-iclass", key)
    assert (stack.name, truth.name) == (key, f"{key} truth")
    result = reconstruct(stack.data)
    before, after = (register(image, truth.data).correlation for image in (result.confocal, result.image()))
    assert after > before + 0.1


def test_demo_starts_a_run_on_a_sample(window_user, monkeypatch):
    user = window_user
    monkeypatch.setattr(samples, "SCENE", SCENE.scene)
    monkeypatch.setattr("napari.Viewer", lambda: user.viewer)
    monkeypatch.setattr("gc.collect", lambda: 0)
    monkeypatch.setattr("napari.run", user.settle)
    launch.launch(demo=True)
    window = user.widget.native.window()
    assert window.width() >= min(1440, window.screen().availableGeometry().width() - 50)
    assert (user.front, user.small) == ("filaments I-CLASS", ["raw frame", "phase mask", "truth"])
    assert user.result.converged


def test_launch_shows_the_slice_that_was_asked_for(window_user, tmp_path):
    user = window_user
    array = np.random.default_rng(0).integers(0, 99, (5, 4, 3, 8, 8), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", array, imagej=True, metadata={"axes": "TZCYX"})
    launch.prepare(user.viewer, open_stack(tmp_path / "a.tif", select={"T": 4, "C": 2}, frame_axis="Z"))
    user.settle()
    assert user.widget.input.chosen()[1] == (4, None, 2)


def test_contrast_suits_sparse_flat_and_spiked_images(expected):
    sparse = np.zeros((1000, 1000), np.float32)
    assert intensity(sparse, expected.calibration).limits == (0, 1)
    sparse[1, 1] = 8  # between the pixels that are sampled
    assert 1 < intensity(sparse, expected.calibration).limits[1] <= 8
    spiked = sparse + np.random.default_rng(0).uniform(0, 3, sparse.shape)
    assert intensity(spiked, expected.calibration).limits[1] == pytest.approx(3, rel=0.05)
