"""Whole frames that are better left out. Each function marks them among the frames that it is given."""

import zlib
from collections import Counter
from collections.abc import Callable

import numpy as np

from napari_iclass.core.frames.statistics import FrameStatistics
from napari_iclass.core.grid import TINY

BLANK_CONTRAST = 0.12  # of a typical frame's
CLIPPED_SHARE = 0.02  # of a frame's pixels
FALSE_ALARM_RATE = 1e-4  # for a stack with the wildest speckle, that on a lone emitter
MAX_GAIN = 3.0  # many frames that are only brighter, by less than this, are left to be levelled


def missing_frames(frames: FrameStatistics, pixels: int) -> np.ndarray:
    """Frames that are NaN over most of what the others show."""
    valid = pixels - frames.gaps
    return valid <= np.percentile(valid, 90) / 2


def clipped_frames(frames: FrameStatistics, pixels: int) -> np.ndarray:
    """Frames that are saturated over a wide area, in a stack whose others hardly are."""
    shares = frames.pixels_at_ceiling / pixels
    clipped = shares > max(CLIPPED_SHARE, 10 * np.percentile(shares, 25))
    if not clipped.any() or np.count_nonzero(~clipped) < 2 or _is_periodic(clipped):
        return np.zeros_like(clipped)
    stands_apart = shares[clipped].min() > 10 * shares[~clipped].max()
    return clipped & stands_apart


def flat_frames(frames: FrameStatistics) -> np.ndarray:
    """Frames that are constant, or far flatter than all the others, as when a shutter stays closed."""
    contrast = frames.contrast
    flat = contrast < BLANK_CONTRAST * np.percentile(contrast, 75)
    # Speckle on a lone emitter also leaves some frames dim, but with no gap between them and the rest.
    if flat.any() and contrast[flat].max() > 0.2 * contrast[~flat].min():
        flat[:] = False
    # Nor is most of a stack blank if it shows the same scene as the rest.
    if flat.mean() >= 0.5:
        dim, bright = (frames.thumbnails[part].mean(0, dtype=float) for part in (flat, ~flat))
        flat &= not (np.ptp(dim) and np.corrcoef(dim, bright)[0, 1] > 0.8)
    return flat | (frames.low == frames.high)


def flooded_frames(frames: FrameStatistics) -> np.ndarray:
    """Frames with far more light than the speckle gives the others: room light, or a long exposure."""
    flooded = _beyond_a_gap(frames.level) | _beyond_a_gap(frames.floor) | _on_a_pedestal(frames)
    if not flooded.any() or flooded.all() or _is_periodic(flooded):
        return np.zeros_like(flooded)
    usual = frames.without(flooded)
    level, floor, contrast = np.median(usual.level), np.median(usual.floor), np.median(usual.contrast)
    gains = frames.contrast / contrast if contrast else np.ones(len(frames))
    # More laser power would raise the contrast in step with the floor.
    added = frames.floor - floor > 2 * np.maximum(gains - 1, 0) * abs(floor)
    spared = ~added & (gains < MAX_GAIN) & (flooded.mean() > 0.2 or frames.level[flooded].max() < 1.5 * level)
    return flooded & ~spared & (frames.level - level > (level - floor) / 2)


def _on_a_pedestal(frames: FrameStatistics) -> np.ndarray:
    """A floor that rose by half while the contrast stayed. This needs no statistics, so few frames do."""
    lowest = frames.floor.argsort()[: max(2, len(frames) // 4)]
    floor, contrast = frames.floor[lowest].max(), frames.contrast[lowest].mean()
    rise = frames.floor - floor
    no_brighter = frames.contrast < 1.25 * frames.contrast[lowest].max()
    raised = (rise > abs(floor) / 3 + contrast / 10) & no_brighter
    raised |= (rise > abs(floor) + contrast / 4) & (frames.contrast * abs(floor) < contrast * rise / 2)
    return raised & (rise[raised].min(initial=np.inf) > 4 * np.ptp(frames.floor[lowest]))


def repeated_frames(frames: FrameStatistics, read: Callable[[int], np.ndarray]) -> np.ndarray:
    """Exact copies of an earlier frame, which some software writes in place of a dropped one."""
    looks = list(zip(frames.level.tolist(), frames.contrast.tolist(), strict=True))
    alike, first, repeated = Counter(looks), dict[tuple, int](), np.zeros(len(frames), bool)
    for position, look in enumerate(looks):
        if alike[look] > 1:  # only then is the frame read
            checksum = zlib.crc32(np.ascontiguousarray(read(int(frames.indices[position]))).data)
            repeated[position] = first.setdefault((look, checksum), position) != position
    return repeated


def _beyond_a_gap(values: np.ndarray) -> np.ndarray:
    """The values above the first gap that is too wide for the spread of those below it."""
    ordered = np.sort(values)
    gaps, spans = np.diff(ordered), ordered[:-1] - ordered[0]
    for last in np.flatnonzero(gaps > spans):
        if last + 1 >= max(3, len(values) / 4):
            # The chance of such a gap among exponentially distributed values.
            ranks = np.arange(1, last + 1) * spans[last]
            if np.sum(np.log(np.maximum(ranks / (ranks + gaps[last]), TINY))) < np.log(FALSE_ALARM_RATE):
                return values > ordered[last]
    return np.zeros(len(values), bool)


def _is_periodic(marks: np.ndarray) -> bool:
    """Every second or third frame, say, is a channel or a pattern of the diffuser, and no accident."""
    periods = range(2, min(len(marks) // 3, 8) + 1)
    return any(np.array_equal(marks[period:], marks[:-period]) for period in periods)
