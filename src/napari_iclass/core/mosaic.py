"""Laying tiles over a field, and putting their pictures together."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.core.edges import tukey
from napari_iclass.core.patch import Box, Patch

GUARD_TAPER = 0.3
DOUBTED_WEIGHT = 0.001  # a failed tile shows only where no reliable one reaches


def tile_boxes(shape: Shape, tile: int | None, overlap: float) -> list[Box]:
    """Equal tiles, row by row, that overlap by at least `overlap`; one box if a tile covers the field."""
    sides = [min(tile or side, side) for side in shape]
    starts = [
        np.linspace(0, length - side, 1 + math.ceil((length - side) / (side * (1 - overlap)))).round()
        for length, side in zip(shape, sides, strict=True)
    ]
    return [Box(int(top), int(left), *sides) for top, left in itertools.product(*starts)]


def border_guard(box: Box, shape: Shape) -> np.ndarray:
    """Fades out a tile's edge that faces away from the field's border, where it would wrap into full view."""
    fades = []
    for start, side, length in zip((box.top, box.left), box.shape, shape, strict=True):
        fade, middle = tukey(side, GUARD_TAPER), side // 2
        if not start or start + side < length:
            fade[:middle] = 1
        if start or side == length:
            fade[middle:] = 1
        fades.append(fade)
    return np.outer(*fades)


def blend(patches: Sequence[Patch], images: Iterable[np.ndarray], shape: Shape) -> np.ndarray:
    """One image for each patch, cross-faded. A tile counts most at its centre, far from its cut edges."""
    if patches[0].box.shape == shape:
        return next(iter(images))
    total, weights = np.zeros((2, *shape), np.float32)
    window = np.outer(*(_fade(side) for side in patches[0].box.shape))
    for patch, image in zip(patches, images, strict=True):
        weight = window * DOUBTED_WEIGHT if patch.verdict.reliable is False else window
        total[patch.box.slices] += weight * image
        weights[patch.box.slices] += weight
    return np.divide(total, weights, out=total, where=weights > 0)


def contact_sheet(
    boxes: Sequence[Box], pictures: Iterable[np.ndarray], every_box: Sequence[Box]
) -> np.ndarray:
    """The pictures of `boxes` side by side, in the tiles' own arrangement."""
    tops, lefts = sorted({box.top for box in every_box}), sorted({box.left for box in every_box})
    height, width = every_box[0].shape
    sheet = np.zeros((len(tops), height, len(lefts), width), np.float32)
    for box, picture in zip(boxes, pictures, strict=True):
        sheet[tops.index(box.top), :, lefts.index(box.left)] = picture
    return sheet.reshape(len(tops) * height, -1)


def _fade(length: int) -> np.ndarray:
    return (np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 4 + 1e-6).astype(np.float32)
