import numpy as np
import pytest

from napari_iclass.simulation import Scene
from napari_iclass.simulation.camera import Camera


def record(level=1.0, **fields):
    """Frames of an evenly lit field."""
    scene = Scene(**{"frames": 40, "shape": (40, 50), **fields})
    camera = Camera(scene)
    light = np.full(scene.shape, level, np.float32)
    return np.array([camera.record(light, index) for index in range(scene.frames)], float)


@pytest.mark.parametrize(("photons", "read_noise"), [(50, 0), (0, 5), (400, 12)])
def test_noise_is_poisson_plus_gaussian(photons, read_noise):
    frames = record(photons=photons, read_noise=read_noise, offset=200)
    assert frames.mean() == pytest.approx(photons + 200, abs=0.3)
    assert frames.var(axis=0, ddof=1).mean() == pytest.approx(photons + read_noise**2, rel=0.03)


def test_noise_free_frames_have_no_offset():
    assert (record(0.25, photons=None) == 250).all()


def test_cosmic_rays_are_short_bright_tracks():
    added = record(cosmic_rays=12) - record()
    assert 12 <= np.count_nonzero(added) <= 48
    assert added[added != 0].min() > 2900


def test_hot_pixels_are_bright_in_every_frame():
    hot = record(0, hot_pixels=0.01) > 300
    assert hot.all(axis=0).sum() == hot.any(axis=0).sum() == 20


def test_noisy_pixels_vary_more_and_leave_the_rest_alone():
    frames = record(noisy_pixels=0.01)
    changed = (frames != record()).any(axis=0)
    assert changed.sum() == 20
    assert frames.std(axis=0)[changed].min() > 2 * np.sqrt(1000)


def test_flicker_has_the_given_spread():
    power = record(flicker=0.2, photons=None, frames=600, shape=(8, 8)).mean(axis=(1, 2)) / 1000
    assert (power.mean(), power.std()) == pytest.approx((1, 0.2), abs=0.025)


def test_bleaching_is_exponential():
    power = record(bleaching=0.75, photons=None, frames=3).mean(axis=(1, 2))
    np.testing.assert_allclose(power, [1000, 500, 250])


def test_blank_frames_hold_only_the_offset():
    power = record(blank_frames=[1, 3], frames=4).mean(axis=(1, 2))
    np.testing.assert_allclose(power, [1100, 100, 1100, 100], atol=3)


def test_counts_saturate_and_never_wrap():
    np.testing.assert_array_equal(record(saturation=1100), np.minimum(record(), 1100))
    assert (record(2, photons=60000) == 65535).all()
    assert record(0, offset=0, read_noise=5).max() < 40
