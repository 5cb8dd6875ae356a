"""Camera faults, planted at known places."""

import numpy as np
import pytest

from napari_iclass import Settings, reconstruct
from napari_iclass.core.frames.repairs import Repairs
from napari_iclass.core.similarity import score
from tests.scenes import assert_close, recorded, solved

QUICK = Settings(iterations=1)
PIXELS = (np.array([5, 40, 47, 90, 0]), np.array([70, 44, 52, 3, 95]))


def with_fault(kind):
    frames, rng = recorded().frames.astype(float), np.random.default_rng(0)
    if kind == "cosmic_ray_pixels":
        frames[[1, 4, 4, 11, 19], *PIXELS] = 60_000
    elif kind == "hot_pixels":
        frames[:, *PIXELS] = 30_000
    else:
        frames[:, *PIXELS] += rng.normal(0, 2000, (len(frames), 5))
    return frames


@pytest.mark.parametrize("kind", ["cosmic_ray_pixels", "hot_pixels", "noisy_pixels"])
def test_faulty_pixels_are_counted_and_mended(kind):
    result = reconstruct(with_fault(kind))
    assert result.repairs == Repairs(**{kind: 5})
    assert "mended 5" in result.repairs.describe()[0]
    assert score(result.image(), solved().image()) > 0.99


def with_very_noisy_pixels():
    """One pixel in fifty, with more noise than the brightest has light. The fit shrugs off milder ones."""
    frames, rng = recorded().frames.astype(float), np.random.default_rng(0)
    noisy = rng.random(frames.shape[1:]) < 0.02
    return frames + noisy * rng.normal(0, 8000, frames.shape)


@pytest.mark.parametrize(
    "make", [lambda: recorded(cosmic_rays=20).frames, with_very_noisy_pixels], ids=["rays", "noise"]
)
def test_without_repair_faults_spoil_the_result_and_it_says_so(make):
    result, mended = (reconstruct(make(), Settings(repair=each, iterations=40)) for each in (False, True))
    assert result.reliable is False
    assert "Switch repair on" in result.verdict.message
    assert "repair is off" in result.warnings[-1]
    assert result.repairs == Repairs()
    assert score(result.image(), solved().image()) < 0.8
    assert score(mended.image(), solved().image()) > 0.98


def test_blank_and_repeated_frames_are_left_out():
    clean = recorded().frames
    dark = np.random.default_rng(0).normal(100, 2, clean.shape[1:])
    frames = np.insert(clean.astype(float), [0, 7, 12], [dark, 0 * dark, clean[11]], axis=0)
    result = reconstruct(frames, QUICK)
    assert result.repairs == Repairs(blank_frames=(0, 8), repeated_frames=(14,))
    assert result.frames_used == len(clean)
    assert_close(result.confocal, solved().confocal)


@pytest.mark.parametrize(
    "options", [{}, {"halo": 0}, {"halo": 0, "pupil": 0.45}, {"halo": 0, "photons": None}], ids=str
)
@pytest.mark.parametrize("target", ["beads", "filaments"])
def test_clean_sharp_frames_are_left_alone(target, options):
    frames = recorded(target, **options).frames
    result = reconstruct(frames, QUICK.replace(edge="none"))
    assert result.repairs == Repairs()
    assert result.warnings == ()
    assert_close(result.confocal, frames.std(0, ddof=1))


def test_single_pixel_emitters_are_not_faults():
    rng = np.random.default_rng(0)
    truth = (rng.random((64, 64)) < 0.01) * 1000.0
    frames = rng.poisson(100 + truth * rng.exponential(size=(30, 64, 64)))
    assert_close(reconstruct(frames, QUICK.replace(edge="none")).confocal, frames.std(0, ddof=1))


def test_saturated_pixels_are_reported():
    frames = recorded(saturation=4095).frames
    (warning,) = reconstruct(frames, QUICK).warnings
    assert f"{np.count_nonzero(frames == 4095)} reach 4095" in warning
