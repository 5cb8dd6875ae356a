"""Where the object lies in an image, and the contrast that shows it."""

from typing import NamedTuple

import numpy as np

BLOCKS = 128  # along a side; averaging over a block quiets the noise
FAINT = 0.05  # of the peak: anything dimmer looks black on a screen
PEDESTAL = 4  # an image on a high offset still spans a quarter of the contrast
LEAST_SIDE = 32  # pixels
MARGIN = 1.4  # the frame's size over the object's


class Subject(NamedTuple):
    box: tuple[slice, slice]  # the whole image, unless the object spans less than half of it
    column: int  # it has half of the object's light on either side
    limits: tuple[float, float]  # of the contrast


def find_subject(image: np.ndarray) -> Subject:
    """All that is not black counts as the object, so framing it hides nothing that the whole field shows."""
    height, width = image.shape
    step = 1 + max(height, width) // BLOCKS
    light = _block_means(_block_means(image, step).T, step).T
    light = light - np.median(light)
    is_lit = light >= FAINT * light.max()
    rows, columns = (np.flatnonzero(is_lit.any(axis=axis)) * step for axis in (1, 0))
    box = _padded(rows[0], rows[-1] + step, height), _padded(columns[0], columns[-1] + step, width)
    if np.ptp(rows) > height / 2 or np.ptp(columns) > width / 2:
        box = slice(0, height), slice(0, width)
    running = np.cumsum((light * is_lit).sum(axis=0))
    column = min(int(np.searchsorted(running, running[-1] / 2)) * step + step // 2, width - 1)
    return Subject(box, column, _contrast(image[box]))


def _block_means(image: np.ndarray, step: int) -> np.ndarray:
    """Over every `step` rows. The last block overlaps its neighbour, so as to be as large."""
    return np.array([image[: top + step][-step:].mean(axis=0) for top in range(0, len(image), step)])


def _padded(start: int, stop: int, size: int) -> slice:
    side = min(max(round(MARGIN * (stop - start)), LEAST_SIDE), size)
    first = int(np.clip((start + stop - side) // 2, 0, size - side))
    return slice(first, first + side)


def _contrast(part: np.ndarray) -> tuple[float, float]:
    """Black is no light. It ignores a few bright pixels, but does not saturate a sparse sample."""
    sample = part[:: 1 + part.shape[0] // (2 * BLOCKS), :: 1 + part.shape[1] // (2 * BLOCKS)]
    low, high = np.percentile(sample, (1, 99.9)).tolist()
    lit = sample[sample >= low + FAINT * (sample.max() - low)]
    high = max(high, float(np.percentile(lit, 99)), low + (float(part.max()) - low) / 4)
    low = min(low, max(high - PEDESTAL * (high - low), 0.0))
    return low, high if high > low else low + max(abs(low), 1.0)
