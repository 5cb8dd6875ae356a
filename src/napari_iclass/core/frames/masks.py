"""Small operations on (y, x) masks, and filling what they hide from its rim."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

# Views that let one piece of code work along both axes.
TURNS: tuple[Callable[[np.ndarray], np.ndarray], ...] = (np.asarray, np.transpose)
MIN_SIDE = 16  # smaller frames have too few sound pixels to judge the others by
RELAXATIONS = 4  # of a filling at each scale; enough to hide the blocks of the scale above


def pieces(marks: np.ndarray) -> np.ndarray:
    """Number the connected pieces from 1. Pixels that touch at a corner are connected."""
    return ndimage.label(marks, np.ones((3, 3), bool))[0]


def widened(marks: np.ndarray, reach: int) -> np.ndarray:
    return ndimage.maximum_filter(marks, 2 * reach + 1)


def joined(seeds: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The connected pieces of `area` that hold a seed."""
    numbers = pieces(area)
    return np.isin(numbers, numbers[seeds & area])


def smallest_stamp(sizes: np.ndarray, pixels: int) -> int:
    """How many pixels must touch to be no accident, given the sizes of all pieces in a frame of `pixels`."""
    return 3 if np.count_nonzero(sizes == 1) < pixels / 1000 else 8


def is_background(piece: np.ndarray) -> bool:
    """Whether it covers a tenth of the frame, and is not a box such as a status bar."""
    if piece.mean() < 0.1:
        return False
    box = piece[np.ix_(piece.any(1), piece.any(0))]
    return bool(box.size > 0.7 * piece.size or min(box[[0, -1]].mean(), box[:, [0, -1]].mean()) < 0.6)


def fill_holes(image: np.ndarray, holes: np.ndarray) -> None:
    """Overwrite the `holes` of a float image with nearly the flattest surface that meets their rims."""
    if box := bounding_box(holes):
        _fill(image[box], holes[box])


def bounding_box(holes: np.ndarray) -> tuple[slice, slice] | None:
    """With their rims, or None if there are no holes."""
    rows, columns = (np.flatnonzero(holes.any(axis)) for axis in (1, 0))
    if not len(rows):
        return None
    return np.s_[max(rows[0] - 1, 0) : rows[-1] + 2, max(columns[0] - 1, 0) : columns[-1] + 2]


def _fill(image: np.ndarray, holes: np.ndarray) -> None:
    """Start from the same image filled at half the size, and relax towards the neighbours' mean."""
    height, width = image.shape
    y, x = np.divmod(np.flatnonzero(holes), width)
    image[y, x] = 0
    if len(y) in (0, image.size):
        return
    known = _halved((~holes).astype(image.dtype))
    coarse = _halved(image) / np.maximum(known, 1)
    _fill(coarse, known == 0)
    image[y, x] = coarse[y // 2, x // 2]
    up, down = np.maximum(y - 1, 0), np.minimum(y + 1, height - 1)
    left, right = np.maximum(x - 1, 0), np.minimum(x + 1, width - 1)
    for _ in range(RELAXATIONS):
        image[y, x] = (image[up, x] + image[down, x] + image[y, left] + image[y, right]) / 4


def _halved(image: np.ndarray) -> np.ndarray:
    """Sums over 2×2 blocks, with smaller ones along an odd edge."""
    rows = image[::2].copy()
    rows[: len(image) // 2] += image[1::2]
    blocks = rows[:, ::2].copy()
    blocks[:, : image.shape[1] // 2] += rows[:, 1::2]
    return blocks
