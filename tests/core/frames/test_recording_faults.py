"""Faults of whole frames and of the way that they were saved."""

import numpy as np
import pytest

from napari_iclass import Settings, reconstruct
from napari_iclass.core.frames.repairs import Repairs
from napari_iclass.core.similarity import score
from tests.scenes import assert_close, recorded, solved

FRAMES = recorded().frames


@pytest.mark.parametrize(
    "options",
    [
        {"photons": 10},
        {"photons": 3, "offset": 0, "read_noise": 0},
        {"photons": None},
        {"halo": 0, "pupil": 0.45},
        {"fill": 0.05},
        {"drift": 12, "fill": 1.4},
        {"period": 2},
        {"period": 2, "shake": 2},
        {"period": 2, "fill": 0.05},
        {"period": 3, "haze": 2},
        {"period": 4},
        {"persistence": 0.97},
        {"unstable_scatterer": True},
        {"even_light": True, "shake": 0.5},
        {"flicker": 0.3, "bleaching": 0.7},
        {"hot_pixels": 0.01, "noisy_pixels": 0.005},
    ],
    ids=str,
)
def test_no_false_alarms(cleaned, options):
    for count in (2, 3, 5, 20):
        result = cleaned(recorded(**options).frames[:count])
        assert not result.faults
        assert not {"stamp", "wrapped", "Bayer", "overexposed"} & set(
            " ".join(result.repairs.describe()).split()
        )


@pytest.mark.parametrize(
    ("options", "left_out"),
    [
        ({"overexposed_frames": (0, 7)}, (0, 7)),
        ({"overexposed_frames": (3,), "photons": 200}, (3,)),  # not clipped
        ({"flooded_frames": (19,), "target": "cells", "fill": 1.4}, (19,)),
        ({"flooded_frames": tuple(range(8, 20))}, tuple(range(8, 20))),
        ({"flooded_frames": (1,), "frames": 3}, (1,)),
    ],
    ids=str,
)
def test_spoilt_frames_are_left_out_and_named(cleaned, options, left_out):
    frames = recorded(**options).frames
    result = cleaned(frames)
    assert result.repairs == Repairs(overexposed_frames=left_out)
    assert result.repairs.describe()[0].startswith(f"left out {len(left_out)} overexposed")
    assert not result.faults
    assert result.errors(frames).max() < 0.1


def wrapped(kind):
    """Frames with their true counts, and as they were saved."""
    if kind == "uint8":
        frames = (FRAMES * (250 / FRAMES.max())).astype(np.uint8)
        return frames, frames - np.uint8(9)
    if kind == "int16":
        return recorded(photons=25_000).frames, recorded(photons=25_000, signed=True).frames
    saved = recorded(dark_subtracted=102 if kind == "barely" else 400).frames
    return FRAMES, saved.astype(np.float32) if kind == "converted" else saved


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("kind", ["barely", "deeply", "converted", "uint8", "int16"])
def test_wrapped_values_come_back_exactly(cleaned, kind, count):
    frames, saved = (stack[:count] for stack in wrapped(kind))
    result = cleaned(saved)
    assert result.repairs.wrapped_values
    assert not result.faults
    assert np.percentile(result.errors(frames), 99.9) < 0.1


def test_signed_counts_that_span_their_range_are_not_wrapped(cleaned):
    frames = ((FRAMES - FRAMES.min()) * (65000 / np.ptp(FRAMES)) - 32768).astype(np.int16)
    assert cleaned(frames).repairs == Repairs()


def test_gaps_are_filled_and_empty_frames_left_out(cleaned):
    frames = recorded(nan_border=5).frames.copy()
    frames[np.random.default_rng(0).random(frames.shape) < 0.01] = np.nan
    frames[2, 48, 48], frames[:, 30, 40], frames[6], frames[9, :80] = np.inf, -np.inf, np.nan, np.nan
    gaps = ~np.isfinite(np.delete(frames, [6, 9], 0))
    result = cleaned(frames)
    assert result.repairs == Repairs(nan_frames=(6, 9), nan_values=gaps.sum())
    errors = result.errors(FRAMES)
    assert errors[~gaps].max() < 0.1
    assert errors[gaps].mean() < 0.05 * FRAMES.mean()
    assert errors.max() < 0.15 * FRAMES.max()


@pytest.mark.parametrize("count", [2, 20])
@pytest.mark.parametrize("crop", [(0, 96, 0, 96), (1, 96, 0, 95), (3, 90, 5, 96)])
@pytest.mark.parametrize("gains", [(0.15, 1, 1, 0.3), (1, 0.2, 0.2, 0.02), (0.7, 1, 1, 0.8)], ids=str)
def test_a_mosaic_is_balanced_in_any_phase_and_colour(cleaned, gains, crop, count):
    light = FRAMES[:count] - 100.0
    raw = (light * np.tile(np.reshape(gains, (2, 2)), (48, 48)) + 100).round().astype(np.uint16)
    result = cleaned(raw, crop=crop)
    assert result.repairs.colour_mosaic
    expected = light[:, crop[0] : crop[1], crop[2] : crop[3]] * np.mean(gains)
    finest_detail = 0.05 if min(gains) < 0.1 else 0  # one colour alone cannot sample it
    assert result.errors(expected).mean() < (0.02 + finest_detail) * expected.mean()


@pytest.mark.parametrize(
    "options", [{"bayer": True}, {"stamp": 10, "counter": True}, {"nan_border": 3}], ids=str
)
def test_the_image_comes_back(options):
    result, truth = reconstruct(recorded(**options).frames), recorded().truth
    assert score(result.image(), truth) > score(solved().image(), truth) - 0.03


@pytest.mark.parametrize("gains", [(0.03, 1, 1, 0.03), (0.1, 1, 0, 0.1)], ids=["green", "red"])
def test_the_image_comes_back_from_nearly_pure_colour(gains):
    sample, rng = recorded("filaments", photons=None), np.random.default_rng(0)
    light = 5 * sample.frames * np.tile(np.reshape(gains, (2, 2)), (48, 48))
    result = reconstruct(rng.poisson(light) + rng.normal(100, 2, light.shape))
    assert score(result.image(), sample.truth) > score(solved("filaments").image(), sample.truth) - 0.07


def test_saturation_has_its_true_share(cleaned):
    frames = recorded(saturation=2000).frames
    (fault,) = cleaned(frames).faults
    assert (fault.cause, fault.share) == ("saturation", pytest.approx(np.mean(frames == 2000)))


@pytest.mark.parametrize("quality", [40, 75, 92])
def test_compression_is_seen_after_cropping_and_conversion(cleaned, quality):
    frames = recorded(photons=100, offset=10, jpeg_quality=quality).frames
    assert cleaned(frames[:, 3:, 5:] / 255).causes == ["compression"]
    assert not cleaned(recorded(photons=100, offset=10).frames.astype(np.uint8)).faults


def test_alternating_channels_are_named_and_the_remedy_works(cleaned):
    frames = recorded("filaments", interleaved=True).frames
    (fault,) = cleaned(frames).faults
    assert fault.cause == "interleaved"
    assert "frame_step to 2" in fault.message
    for first in (0, 1):
        settings = Settings(iterations=1, edge="none", align=False, frame_range=(first, 20), frame_step=2)
        result = reconstruct(frames, settings)
        assert result.warnings == ()
        assert_close(result.confocal, frames[first::2].std(0, ddof=1))


def test_a_gain_that_alternates_a_little_is_no_second_channel(cleaned):
    frames = recorded(frames=100, unstable_scatterer=True, even_light=True, halo=20).frames.astype(float)
    frames[::2] *= 1.03
    assert not cleaned(frames).faults
