"""Frames that move, against the simulator's true movement."""

import numpy as np
import pytest
from scipy import ndimage

from napari_iclass import Settings, load_result, reconstruct
from napari_iclass.core.similarity import score
from napari_iclass.simulation import Scene, simulate
from tests.scenes import assert_close, recorded, solved

SCENE = {"target": "filaments", "frames": 24, "shape": (128, 112)}
MOVEMENTS = [
    {"drift": 2},
    {"drift": 15},
    {"shake": 2.5},
    {"knock": 11},
    {"drift": 5, "shake": 0.6, "pupil": 0.1},
]


def errors(result, simulation):
    return np.hypot(*(result.shifts - simulation.shifts + simulation.shifts.mean(0)).T)


@pytest.mark.parametrize("movement", MOVEMENTS, ids=str)
def test_movement_is_found_to_a_fraction_of_a_pixel_and_costs_no_quality(movement):
    simulation, result = recorded(**SCENE, **movement), solved(**SCENE, **movement)
    still = {**SCENE, **{key: value for key, value in movement.items() if key == "pupil"}}
    assert score(result.image(), simulation.truth) > score(solved(**still).image(), simulation.truth) - 0.02
    if not result.repairs.movement:  # so little that undoing it gained nothing
        result = reconstruct(simulation.frames, Settings(align=True, iterations=1))
    assert errors(result, simulation).mean() < 0.2
    distances = np.linalg.norm(simulation.shifts[:, None] - simulation.shifts, axis=2)
    assert result.repairs.movement == pytest.approx(distances.max(), abs=0.6)
    assert "moved" in " ".join(result.repairs.describe())
    assert result.reliable is True


@pytest.mark.parametrize(
    "options", [{}, {"target": "cells", "fill": 1.0}, {"frames": 3}, {"photons": 200}], ids=str
)
def test_still_frames_are_left_exactly_as_they_are(options):
    result = solved(**options)
    assert not result.shifts.any()
    assert not result.repairs.movement
    unaligned = reconstruct(recorded(**options).frames, Settings(align=False))
    assert unaligned.shifts is None
    np.testing.assert_array_equal(result.image(), unaligned.image())


def test_one_frame_that_jumped_is_found_among_still_ones():
    frames = recorded(**SCENE).frames.copy()
    frames[13] = np.roll(frames[13], (4, -6), (0, 1))
    shifts = reconstruct(frames, Settings(iterations=1, align=True)).shifts
    np.testing.assert_allclose(shifts[13] - np.median(shifts, axis=0), (4, -6), atol=0.3)


def test_the_classic_method_aligns_only_when_asked():
    simulation, settings = recorded(**SCENE, shake=2.5), Settings(method="classic", iterations=1)
    assert reconstruct(simulation.frames, settings).shifts is None
    assert errors(reconstruct(simulation.frames, settings.replace(align=True)), simulation).mean() < 0.2


@pytest.mark.parametrize("fields", [{"low_pass": 0.6}, {"tile": 96}, {"crop": (8, 120, 4, 108)}], ids=str)
def test_shifts_are_in_camera_pixels_whatever_is_done_to_the_field(fields):
    simulation = recorded(**SCENE, shake=2.5)
    assert errors(reconstruct(simulation.frames, Settings(iterations=1, **fields)), simulation).mean() < 0.25


def test_hot_pixels_stay_on_the_sensor_and_do_not_hold_the_frames_still():
    simulation = recorded(**SCENE, drift=6, hot_pixels=2e-3)
    result = reconstruct(simulation.frames)
    assert errors(result, simulation).mean() < 0.2
    assert score(result.image(), simulation.truth) > 0.85


def test_a_saved_result_keeps_its_shifts_and_aligns_its_frames_again(tmp_path):
    result = solved(**SCENE, shake=2.5)
    loaded = load_result(result.save(tmp_path))
    np.testing.assert_array_equal(loaded.shifts, result.shifts)
    loaded.attach(recorded(**SCENE, shake=2.5).frames)
    assert_close(loaded.image(0.1, "frames"), result.image(0.1, "frames"))


@pytest.mark.parametrize("shake", [0, 1.5])
@pytest.mark.parametrize(("count", "halo"), [(3, 0), (3, 12), (5, 12), (10, 12)])
def test_one_emitter_of_a_few_is_not_matched_with_another(count, halo, shake):
    rng, points = np.random.default_rng(1), np.zeros((96, 96))
    points[tuple(rng.integers(25, 70, (2, count)))] = rng.uniform(0.4, 1, count)
    target = ndimage.gaussian_filter(points, 0.8)
    simulation = simulate(Scene(target=target, shape=points.shape, fill=1, frames=30, halo=halo, shake=shake))
    result = reconstruct(simulation.frames, Settings(iterations=1, repair=False))
    assert np.sum(errors(result, simulation) > 1.5) <= (1 if shake else 0)
