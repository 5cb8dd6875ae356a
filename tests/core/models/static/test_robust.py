"""The default method and its verdict, against known objects."""

import numpy as np
import pytest
from scipy import ndimage

from napari_iclass import Settings, iterate, reconstruct
from napari_iclass.core.models import dispatch
from napari_iclass.core.similarity import register, score
from napari_iclass.loading import load, select
from napari_iclass.simulation import Scene, simulate
from tests.scenes import recorded, solved

SCENES = {
    "8 frames": {"frames": 8, "shape": (128, 128), "seed": 1},
    "filaments": {"target": "filaments", "seed": 2},
    "dense and overfilled": {"target": "cells", "frames": 30, "fill": 1.0, "seed": 3},
    "64 pixels": {"shape": (64, 64), "seed": 4},
    "odd and oblong": {"shape": (75, 131), "seed": 5},
    "oversampled": {"shape": (192, 192), "pupil": 0.08, "seed": 6},
    "undersampled": {"pupil": 0.45, "seed": 7},
    "noise-free": {"photons": None, "seed": 8},
    "dim": {"photons": 150, "frames": 60, "seed": 9},
    "more frames than the first subset": {"frames": 130, "shape": (64, 64), "seed": 10},
}


@pytest.mark.parametrize("options", SCENES.values(), ids=SCENES)
def test_the_defaults_match_clear_optics(options):
    simulation, result = recorded(**options), solved(**options)
    clear = simulation.without_scatterer().frames.mean(0)
    achieved = score(result.image(), clear)
    assert achieved > 0.85
    assert 1 - achieved < (1 - score(result.confocal, clear)) / 2
    assert result.reliable is True
    assert result.converged
    assert result.history[-1].frames == len(simulation.frames)


@pytest.mark.parametrize("reweighting", ["balanced", "image", "frames"])
def test_the_automatic_sigma_is_near_the_best(reweighting):
    truth, result = recorded("filaments").truth, solved("filaments")
    scores = [score(result.image(sigma, reweighting), truth) for sigma in np.logspace(-4, 1, 16)]
    assert score(result.image(reweighting=reweighting), truth) > max(scores) - 0.03 > min(scores)


@pytest.mark.parametrize("pupil", [0.2, 0.45])
def test_an_object_with_no_scatterer_is_undamaged(pupil):
    simulation, result = recorded(halo=0, pupil=pupil), solved(halo=0, pupil=pupil)
    match = register(result.image(), simulation.truth)
    assert match.correlation > score(result.confocal, simulation.truth) - 0.01
    assert np.hypot(*match.shift) < 0.3
    assert result.reliable is True


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_beads_in_a_dark_field_get_no_ghosts(count):
    points = np.zeros((160, 160))
    points[tuple(np.random.default_rng(count).integers(40, 120, (2, count)))] = 1
    scene = Scene(target=ndimage.gaussian_filter(points, 0.8), shape=points.shape, fill=1, frames=20)
    simulation = simulate(scene)
    result = reconstruct(simulation.frames)
    assert score(result.image(), simulation.truth) > 0.88
    assert result.reliable is True


def test_speckle_as_sharp_as_the_pixels_is_not_taken_for_noise():
    truth = recorded("filaments").truth
    result = reconstruct(truth * np.random.default_rng(0).exponential(size=(20, *truth.shape)))
    assert score(result.image(), truth) > 0.95
    assert result.reliable is True


def test_frames_that_were_smoothed_before_have_no_noise_floor_and_still_work():
    simulation = recorded()
    result = reconstruct(ndimage.gaussian_filter(simulation.frames.astype(float), (0, 1.2, 1.2)))
    assert score(result.image(), simulation.truth) > 0.8
    assert result.reliable is True


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"still_light": True}, "diffuser moves"),
        ({"still_light": True, "flicker": 0.1, "shape": (64, 64)}, "diffuser moves"),
        ({"unstable_scatterer": True}, "scatterer changes"),
        ({"unstable_scatterer": True, "halo": 5, "frames": 40}, "scatterer still"),
        ({"photons": 1}, "more light"),
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["robust", "classic"])
def test_controls_are_unreliable_and_say_what_to_try(options, advice, method):
    result = reconstruct(recorded(**options).frames, Settings(method=method, iterations=60))
    assert result.reliable is False
    assert advice in result.verdict.message


def test_one_pattern_at_changing_brightness_is_unreliable():
    frames = recorded().frames[0] * np.linspace(0.5, 1.5, 12)[:, None, None]
    assert "same pattern" in reconstruct(frames, Settings(repair=False, iterations=30)).verdict.message


@pytest.mark.parametrize("count", [2, 3, 4])
def test_too_few_frames_are_not_judged(count):
    result = reconstruct(recorded().frames[:count], Settings(iterations=10))
    assert result.reliable is None
    assert result.verdict.figure is None
    assert "too few" in result.verdict.message
    assert np.isfinite(result.image()).all()


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_a_run_that_was_cut_short_is_never_reliable(iterations):
    result = reconstruct(recorded().frames, Settings(iterations=iterations))
    assert result.iterations == iterations
    assert not result.reliable
    assert "iterations" in result.verdict.message


def test_a_loose_tolerance_does_not_stop_on_the_plateau():
    simulation = recorded("cells", 8, (160, 160), fill=1.0, seed=1)
    result = reconstruct(simulation.frames, Settings(tolerance=0.3))
    assert min(record.change for record in result.history[:3]) < 0.3
    assert result.verdict.figure > 2 * result.history[0].figure


def test_a_tolerance_of_zero_runs_every_iteration():
    result = reconstruct(recorded().frames, Settings(iterations=70, tolerance=0))
    assert result.iterations == 70 > solved().iterations
    assert result.reliable is True


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9), (1, -3000)])
def test_the_cameras_gain_and_offset_do_not_matter(gain, offset):
    image = reconstruct(recorded().frames * float(gain) + offset).image()
    assert score(image, solved().image()) > 0.995
    assert image.max() == pytest.approx(gain * solved().image().max(), rel=0.05)


def test_a_run_repeats_to_the_last_bit():
    frames = recorded(frames=8, shape=(128, 128), seed=1).frames
    np.testing.assert_array_equal(reconstruct(frames).image(), reconstruct(frames).image())


def test_the_sharp_edge_of_a_mask_is_no_stamp():
    frames = recorded(frames=30, fill=1.0).frames.copy()
    frames[:, 60:, 60:] = np.random.default_rng(0).poisson(100, (30, 36, 36))
    assert not reconstruct(frames, Settings(iterations=1)).repairs.stamp_pixels


def test_a_halo_of_half_the_field_locks_in():
    options = {"target": "cells", "frames": 30, "shape": (256, 256), "fill": 1.0, "halo": 128, "seed": 1}
    assert score(solved(**options).image(), recorded(**options).truth) > 0.7


@pytest.mark.parametrize("options", [{}, {"halo": 0}, {"period": 1}, {"frames": 3}], ids=str)
def test_only_the_last_step_has_no_iterations_left(options):
    left = [step.iterations_left for step in iterate(recorded(**options).frames)]
    assert min(left[:-1]) > left[-1] == 0


@pytest.mark.parametrize("target", ["beads", "filaments"])
def test_a_start_from_fewer_frames_gives_the_same_image_sooner(target):
    frames, cold = recorded(target).frames, solved(target)
    start = reconstruct(frames[:14]).solutions[0].correction
    snapshots = list(dispatch.snapshots(load(select(frames, Settings()), "cpu").field.whole, start))
    warm = cold.solved((snapshots[-1].finish([each.record for each in snapshots], lambda *_: None),))
    assert (warm.reliable, warm.converged) == (True, True)
    assert warm.iterations < 0.7 * cold.iterations
    assert score(warm.image(), cold.image()) > 0.98
