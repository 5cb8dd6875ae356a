"""Pixels that software wrote into the frames: text, clocks and boxes, and the numbers that `cliffs` finds.

Ink has no noise: it repeats one value exactly, where light only comes near.
"""

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from napari_iclass.core.frames import masks
from napari_iclass.core.frames.faults.cliffs import Relief, find_numbers, least_step

MAX_SHARE = 0.75  # of the frame; more would leave nothing to fill it from
MAX_INKS = 4  # besides the highest and the lowest value
MIN_PIXELS = 6
MIN_PIXELS_SEEN_ONCE = 24  # fewer may be a cosmic ray that saturated
MAX_CLIMBING = 0.68  # of a rim's pixels. Chance gives a half, and light that saturates 0.8 or more


def find_stamps(sample: np.ndarray, quantum: float, span: float) -> np.ndarray | None:
    """A mask, from a few frames in order of time, whose values from 0 to 1 cover `span` counts.

    The stamps are filled in within `sample`.
    """
    if min(sample.shape[1:]) < masks.MIN_SIDE:
        return None
    strokes, changing = np.zeros((2, *sample.shape[1:]), bool)
    for area, changes in _find_ink(sample, quantum):
        strokes |= area
        changing |= changes
    relief = Relief(sample)
    numbers = find_numbers(sample, relief, strokes, quantum, span)
    strokes, changing = strokes | numbers, changing | (numbers & ~masks.widened(strokes, 1))
    if not strokes.any():
        return None
    letters = ndimage.binary_opening(strokes, np.ones((2, 1)))  # counters lie in a single row
    if letters.any():
        # Thin, soft-edged strokes never reach the ink's value, but are steeper than any light.
        light = relief.steps[~masks.widened(strokes, 8)]
        steep = relief.steps > 2 * (np.percentile(light, 99.7) if len(light) else np.inf)
        strokes |= steep & masks.joined(letters, masks.widened(steep, 1)) & masks.widened(letters, 16)
    mask = _outline(strokes, changing) | masks.widened(letters, 1)
    if mask.mean() > MAX_SHARE:
        return None
    for frame in sample:
        masks.fill_holes(frame, mask)
    return mask


def _outline(strokes: np.ndarray, changing: np.ndarray) -> np.ndarray:
    """Strokes that stay, and the whole box of those that change, since other frames show other digits."""
    mask = strokes.copy()
    groups = masks.pieces(masks.widened(strokes, 3)) * strokes
    for number, box in enumerate(ndimage.find_objects(groups), 1):
        group = groups[box] == number
        if changing[box][group].any() and masks.widened(group, 2).mean() > 0.4:
            mask[box] = True
    return mask


def _find_ink(sample: np.ndarray, quantum: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each ink, where it lies in any of these frames, and where it lies in only some of them."""
    limits = sample.min(), sample.max()
    for level in {*limits, *_repeated_levels(sample, quantum)}:
        inked = sample == level
        if np.count_nonzero(inked) < MIN_PIXELS:
            continue
        area = _inked_area(sample, inked, level, quantum, may_be_clipped=level in limits)
        if area.any():
            yield area, area & ~inked.all(0)


def _repeated_levels(sample: np.ndarray, quantum: float) -> np.ndarray:
    """Values that pixels keep from frame to frame far more often than the values next to them."""
    kept = np.concatenate([a[a == b] for a, b in pairwise(sample[:: 1 + len(sample) // 4])])
    levels, counts = np.unique(kept, return_counts=True)
    totals = np.concatenate([[0], counts.cumsum()])
    below, above = (np.searchsorted(levels, levels + side * 2.5 * quantum, "right") for side in (-1, 1))
    exact = (counts >= 2 * MIN_PIXELS) & (counts > 3 * (totals[above] - totals[below] - counts))
    return levels[exact][np.argsort(-counts[exact])[:MAX_INKS]]


def _inked_area(
    sample: np.ndarray, inked: np.ndarray, level: float, quantum: float, may_be_clipped: bool
) -> np.ndarray:
    """The pieces at this level that are neither the background, nor chance, nor light that was clipped."""
    frames_inked = inked.sum(0, dtype=np.uint8)
    area = frames_inked > 0
    numbers = masks.pieces(area)
    sizes = np.bincount(numbers[area])
    if masks.is_background(numbers == sizes.argmax()):
        return np.zeros_like(area)
    lasting = np.bincount(numbers[frames_inked > max(1, len(sample) // 6)], minlength=len(sizes))
    is_ink = lasting >= masks.smallest_stamp(sizes, area.size)
    is_ink |= (sizes >= MIN_PIXELS_SEEN_ONCE) & may_be_clipped
    if not is_ink.any():
        return np.zeros_like(area)

    piece, high, climbing = _rims(sample, inked, numbers, level, quantum)
    length = np.bincount(piece, minlength=len(sizes))

    def share(marks: np.ndarray) -> np.ndarray:
        return np.bincount(piece, marks, len(sizes)) / np.maximum(length, 1)

    is_ink &= share(high) > 0.25
    if may_be_clipped and high.any() and climbing[high].mean() > MAX_CLIMBING:
        # Light saturates at this level, so only a piece whose rim is surely flat is ink.
        is_ink &= share(climbing | ~high) < MAX_CLIMBING - 3 / np.sqrt(np.maximum(length, 1))
    # Dots and digits that never rest go with the letters beside them.
    return area & masks.joined(is_ink[numbers], masks.widened(area, 3))


def _rims(
    sample: np.ndarray, inked: np.ndarray, numbers: np.ndarray, level: float, quantum: float
) -> tuple[np.ndarray, ...]:
    """For each pixel of a rim: the piece beside it, whether it is far from the ink, and if it climbs."""
    found = []
    for at in range(0, len(sample), 1 + len(sample) // 6):
        for turn, way in product(masks.TURNS, (1, -1)):
            piece, marks, frame = (turn(image)[:, ::way] for image in (numbers, inked[at], sample[at]))
            y, x = np.nonzero(marks[:, :-2] & ~marks[:, 1:-1] & ~marks[:, 2:])
            near, far = frame[y, x + 1], frame[y, x + 2]
            height = level - far
            found.append((piece[y, x], np.abs(height) > least_step(quantum), (near - far) / height > 0.01))
    return tuple(np.concatenate(column) for column in zip(*found, strict=True))
