"""Pixels that software wrote into the frames: counters, checksums, text and clocks."""

import numpy as np
from scipy import ndimage

from napari_iclass.core.frames.faults import masks
from napari_iclass.core.frames.faults.cliffs import Relief, find_numbers
from napari_iclass.core.frames.faults.ink import find_ink
from napari_iclass.core.frames.filling import fill_holes

MIN_SIDE = 16
MAX_SHARE = 0.75  # of the frame; more would leave nothing to fill it from


def find_stamps(sample: np.ndarray, quantum: float, span: float) -> np.ndarray | None:
    """A mask, from a few frames in order of time, whose values from 0 to 1 cover `span` counts.

    The stamps are filled in within `sample`.
    """
    if min(sample.shape[1:]) < MIN_SIDE:
        return None
    strokes, changing = np.zeros((2, *sample.shape[1:]), bool)
    for area, changes in find_ink(sample, quantum):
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
        fill_holes(frame, mask)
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
