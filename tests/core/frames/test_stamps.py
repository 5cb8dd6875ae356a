"""Counters, checksums and text, written over frames whose true values are known."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

from napari_iclass.core.frames.repairs import Repairs
from tests.scenes import recorded

SAMPLES = {
    "beads": {},
    "shaking": {"target": "filaments", "shake": 2},
    "full field": {"target": "cells", "fill": 1.4},
    "dim": {"photons": 50},
}


def with_text(frames, ink, place=(3, 2), size=12, box=None, soft=False, text="T {:04}"):
    out = frames.astype(float)
    for index, frame in enumerate(out):
        page = Image.new("L", frame.shape[::-1])
        pen = ImageDraw.Draw(page)
        pen.fontmode = "L" if soft else "1"
        pen.text(place, text.format(137 * index), fill=255, font=ImageFont.load_default(size))
        if box is not None:
            frame[place[1] : place[1] + size + 4, place[0] - 2 : place[0] + 4 * size] = box
        frame += np.array(page) / 255 * (ink - frame)
    return out.round().astype(frames.dtype)


def with_numbers(frames, *place):
    out = frames.copy()
    out[:, *place] = np.random.default_rng(0).integers(0, 2**16, out[:, *place].shape)
    return out


STAMPS = {
    "bright": lambda frames: with_text(frames, 65535),
    "dark": lambda frames: with_text(frames, 0, (30, 78)),
    "grey": lambda frames: with_text(frames, 4000),
    "large": lambda frames: with_text(frames, 16383, size=26),
    "boxed": lambda frames: with_text(frames, 65535, (40, 76), box=0),
    "soft": lambda frames: with_text(frames, 65535, soft=True),
    "static": lambda frames: with_text(frames, 65535, (25, 40), text="CAM 1"),
    "row": lambda frames: with_numbers(frames, -1, slice(None)),
    "counter": lambda frames: with_numbers(frames, 7, slice(80, 86)),
}


@pytest.mark.parametrize("count", [2, 20])
@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("stamp", STAMPS)
def test_a_stamp_is_filled_in_and_the_rest_is_untouched(cleaned, stamp, sample, count):
    frames = recorded(**SAMPLES[sample]).frames[:count]
    stamped = STAMPS[stamp](frames)
    result = cleaned(stamped)
    assert result.repairs.stamp_pixels
    assert not result.faults
    assert not result.repairs.wrapped_values
    errors, written = result.errors(frames), (stamped != frames).any(0)
    light = frames.mean(0).max() - 100
    assert errors[:, written].mean() < 0.25 * light
    assert errors.mean(0).max() < light
    assert np.count_nonzero(errors.max(0) > 1) < 6 * np.count_nonzero(written)


def test_text_that_is_longer_in_a_few_frames_is_covered(cleaned):
    frames = recorded(frames=60).frames
    stamped = with_text(frames, 65535)
    stamped[[17, 41]] = with_text(stamped[[17, 41]], 65535, (44, 2), text="REC")
    result = cleaned(stamped)
    assert not result.faults
    assert result.errors(frames).max() < frames.max() / 4


@pytest.mark.parametrize("count", [3, 12])
def test_the_sheer_outline_of_a_sharp_sample_is_no_stamp(cleaned, count):
    sample, rng = recorded("filaments").truth > 0.3, np.random.default_rng(0)
    frames = rng.poisson(100 + 2000 * sample * rng.exponential(size=(count, *sample.shape)))
    assert not cleaned(frames.astype(np.uint16)).repairs.stamp_pixels


def emitters():
    rng = np.random.default_rng(0)
    truth = (rng.random((96, 96)) < 0.01) * 1000.0
    return rng.poisson(100 + truth * rng.exponential(size=(20, 96, 96))).astype(np.uint16)


@pytest.mark.parametrize("place", [(0, 0), (50, 41)])
@pytest.mark.parametrize("make", [emitters, lambda: recorded(halo=0).frames, lambda: recorded().frames])
def test_a_checksum_neither_hides_a_hot_pixel_nor_costs_an_emitter(cleaned, make, place):
    frames = make()
    spoilt = with_numbers(frames, *place)
    spoilt[:, 90, 7] = 20_000
    result = cleaned(spoilt)
    assert result.repairs.hot_pixels == 1
    errors = result.errors(frames).mean(0)
    assert errors.max() < 700
    assert np.count_nonzero(errors > 1) <= 2


@pytest.mark.parametrize("count", [2, 3, 20])
def test_the_reference_is_free_of_hot_and_dead_pixels_and_starts_at_the_dark_level(cleaned, count):
    frames = recorded().frames[:count]
    spoilt = frames.copy()
    spoilt[:, [5, 40, 47], [70, 44, 52]] += 9000
    spoilt[:, 2, 3] = 0
    result = cleaned(spoilt)
    assert result.repairs == Repairs(hot_pixels=4)
    reference = result.reference * result.scale
    np.testing.assert_allclose(reference, frames.mean(0) - 100, atol=50, rtol=0.15)
    assert abs(np.median(reference - frames.mean(0) + 100)) < 15


def test_without_repair_a_stamp_stays_and_is_named(cleaned):
    stamped = recorded(stamp=12, counter=True).frames
    result = cleaned(stamped, repair=False)
    assert result.errors(stamped).max() < 0.1
    assert any("a stamp" in fault.message for fault in result.faults if fault.cause == "faulty_pixels")


def test_a_label_in_one_of_three_frames_is_covered(cleaned):
    frames = recorded("cells", fill=1.4).frames[:3]
    stamped = frames.copy()
    stamped[1:2] = with_text(frames[1:2], 16383, size=20, text="REC")
    result = cleaned(stamped)
    assert result.repairs.stamp_pixels
    assert result.errors(frames).max() < frames.max() / 4


def test_one_pixel_that_counts_up_is_a_counter(cleaned):
    frames = recorded("cells", fill=1.4).frames.copy()
    frames[:, 0, 3] = 20_000 + 40 * np.arange(len(frames))
    assert cleaned(frames).repairs == Repairs(stamp_pixels=1)
