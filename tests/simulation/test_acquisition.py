from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import signal

from napari_iclass.errors import MemoryLimitError, SettingsError
from napari_iclass.simulation import Scene, simulate
from napari_iclass.simulation.scatterers import Scatterer, scattered_psf

SMALL = Scene(shape=(45, 64), frames=6)
CLEAN = replace(SMALL, photons=None)


def test_outputs_have_the_promised_types():
    finished = []
    result = simulate(SMALL, on_frame=finished.append)
    assert (result.frames.shape, result.frames.dtype) == ((6, 45, 64), np.uint16)
    assert (result.psf.shape, result.psf.dtype) == ((45, 64), np.float32)
    assert simulate(CLEAN).frames.dtype == np.float32
    assert finished == [0, 1, 2, 3, 4, 5]


def test_the_mean_frame_is_the_blurred_object_at_the_given_exposure():
    result = simulate(replace(SMALL, frames=500, photons=300, shape=(45, 63)))
    blurred = signal.fftconvolve(result.truth, result.psf, mode="same")
    np.testing.assert_allclose(result.frames.mean(axis=0), 100 + 300 * blurred / blurred.max(), atol=15)


def test_a_short_stack_is_the_start_of_a_longer_one_with_the_same_seed():
    frames = simulate(SMALL).frames
    np.testing.assert_array_equal(simulate(replace(SMALL, frames=9)).frames[:6], frames)
    assert not np.array_equal(simulate(replace(SMALL, seed=1)).frames, frames)


def test_faults_leave_the_object_and_the_speckle_alone():
    clean = simulate(CLEAN)
    faulty = simulate(replace(CLEAN, cosmic_rays=3, hot_pixels=0.002, noisy_pixels=0.002))
    np.testing.assert_array_equal(faulty.truth, clean.truth)
    assert 0 < (faulty.frames != clean.frames).mean() < 0.006


def test_the_reference_sees_the_same_speckle_without_the_scatterer():
    scattered = simulate(replace(CLEAN, shape=(97, 97), fill=0.3, halo=8))
    clear = scattered.without_scatterer()
    np.testing.assert_array_equal(clear.truth, scattered.truth)
    assert clear.psf.max() > 5 * scattered.psf.max()
    # Convolutions commute, so each frame seen through the other's optics is the same picture.
    one = signal.fftconvolve(scattered.frames, clear.psf[None], mode="same", axes=(1, 2))
    other = signal.fftconvolve(clear.frames, scattered.psf[None], mode="same", axes=(1, 2))
    np.testing.assert_allclose(one / one.max(), other / other.max(), atol=1e-3)


def test_a_further_plane_is_defocused_by_its_depth():
    def centre_of_a_point(depth):
        psf = scattered_psf(0, 0.1, np.random.default_rng(0), defocus=depth, deepest=7)
        return psf[len(psf) // 2, len(psf) // 2]

    # On the axis of a clear pupil the intensity falls as sinc²(depth / 2).
    assert centre_of_a_point(np.pi) / centre_of_a_point(0) == pytest.approx(4 / np.pi**2, rel=0.03)
    assert centre_of_a_point(2 * np.pi) < 0.01 * centre_of_a_point(0)


def test_the_planes_add_up_on_the_camera_each_through_its_own_psf():
    scene = replace(CLEAN, shape=(45, 63), depths=(6,), deep_light=0.5, even_light=True, frames=1)
    result = simulate(scene)
    psfs = [Scatterer(scene, defocus=depth).psf_at(22, 31) for depth in (0, 6)]
    blurred = sum(map(partial(signal.fftconvolve, mode="same"), result.planes, psfs))
    assert result.planes[1].sum() == pytest.approx(0.5 * result.planes[0].sum())
    np.testing.assert_allclose(result.frames[0], 1000 * blurred / blurred.max(), atol=10)


def test_still_light_repeats_one_frame():
    frames = simulate(replace(CLEAN, still_light=True)).frames
    assert (frames == frames[0]).all()
    assert frames.max() == pytest.approx(1000)


def test_an_unstable_scatterer_changes_frames_under_still_light():
    frames = simulate(replace(CLEAN, still_light=True, unstable_scatterer=True)).frames
    assert np.abs(np.diff(frames, axis=0)).max(axis=(1, 2)).min() > 100


def test_the_speckle_grain_can_differ_from_the_detection_pupil():
    def roughness(speckle_pupil):
        scene = replace(CLEAN, target=np.ones((45, 64)), fill=1, halo=0, speckle_pupil=speckle_pupil)
        frames = simulate(scene).frames
        return np.diff(frames).std() / frames.std()

    assert roughness(0.04) < 0.5 * roughness(None)


@pytest.mark.parametrize(
    "fields",
    [
        {"target": "cats"},
        {"target": np.ones(5)},
        {"target": [[1, 2], [3]]},
        {"target": np.zeros((5, 5))},
        {"target": -np.eye(5)},
        {"target": np.full((5, 5), np.inf)},
        {"frames": 0},
        {"frames": 2.5},
        {"shape": 64},
        {"shape": (64, 64, 64)},
        {"shape": (64, 2)},
        {"fill": None},
        {"halo": -1},
        {"pupil": 0.6},
        {"photons": np.nan},
        {"flicker": "much"},
        {"blank_frames": (60,)},
        {"patches": 0},
        {"seed": -1},
        {"depths": 5},
        {"depths": (np.nan,)},
        {"deep_target": "cats"},
    ],
)
def test_a_bad_field_is_named_in_the_error(fields):
    with pytest.raises(SettingsError, match=next(iter(fields))):
        Scene(**fields)


def test_a_psf_outside_the_field_is_refused():
    with pytest.raises(SettingsError, match="outside the field"):
        simulate(SMALL).psf_at(45, 0)


def test_a_scene_too_large_for_memory_is_refused():
    with pytest.raises(MemoryLimitError, match="fewer or smaller frames"):
        simulate(Scene(frames=10**10))


def test_numpy_integers_serve_like_plain_ones():
    plain = simulate(Scene(frames=2, shape=(32, 40), seed=3))
    typed = simulate(Scene(frames=np.int64(2), shape=np.array([32, 40]), seed=np.int32(3)))
    np.testing.assert_array_equal(typed.frames, plain.frames)


@pytest.mark.parametrize("target", ["swimmers", "cells"])
def test_a_moving_sample_is_seen_as_it_is_in_each_frame(target):
    sample = simulate(
        Scene(target=target, frames=3, shape=(64, 64), motion=4, halo=0, pupil=0.5, photons=None)
    )
    match = np.corrcoef(sample.frames.reshape(3, -1), sample.film.reshape(3, -1))[:3, 3:]
    assert match.diagonal().min() > 0.95
    assert match[0, 2] < 0.8
    assert np.allclose(sample.truth, sample.film.mean(0))
