"""Planes of arrays: raw in a file, held whole, or sliced by a library."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from napari_iclass.backends.host_memory import allowed_memory, format_bytes
from napari_iclass.errors import MemoryLimitError
from napari_iclass.io.files import SourceFile
from napari_iclass.io.planes import (
    BlockCache,
    Key,
    Plane,
    RawPlane,
    Recipe,
    Slicer,
    frames_per_slab,
    in_slabs,
)
from napari_iclass.io.volume import Volume, array_volume

# A library that parses its file's index on each opening reads this much at a time, to spread that cost.
BATCH_BYTES = 16 * 2**20


def raw_volume(
    file: SourceFile,
    start: int,
    shape: Sequence[int],
    dtype: np.dtype,
    axes: str,
    step: int = 0,
    end: int = 0,
) -> Volume:
    """(..., y, x) pixels from `start` on, with planes `step` bytes apart, as far as `end` or the file's."""
    size = math.prod(shape[-2:]) * dtype.itemsize
    offsets, last = itertools.count(start, step or size), min(end or file.size, file.size) - size

    def next_plane(_: Key) -> RawPlane | None:
        return RawPlane(file, at, tuple(shape[-2:]), dtype) if (at := next(offsets)) <= last else None

    return array_volume(file.path, shape, dtype, axes, next_plane).squeezed().recorded()


def check_fits(file: SourceFile, size: int, remedy: str) -> None:
    if size > allowed_memory(None):
        raise MemoryLimitError(
            f"{file.path} must be loaded whole, and {format_bytes(size)} of memory is not free: {remedy}."
        )


def held_volume(
    file: SourceFile, cache: BlockCache, shape: Sequence[int], dtype: np.dtype, axes: str
) -> Volume:
    """The planes of an array that `cache` holds whole."""
    return array_volume(file.path, shape, dtype, axes, partial(Recipe, cache.part)).squeezed()


def sliced_volume(
    file: SourceFile,
    slicer: Slicer,
    shape: Sequence[int],
    dtype: np.dtype,
    axes: str,
    chunks: Sequence[int] | None = None,
    exists: Callable[[Key], bool] = lambda key: True,
) -> Volume:
    """A chunk that spans many planes is decoded once for all of them."""
    y, x = axes.index("Y"), axes.index("X")
    # Without chunks, planes that are not stored one after another are best gathered together too.
    spans = chunks or [size if place > min(y, x) else 1 for place, size in enumerate(shape)]
    depths, room = list(shape), frames_per_slab(shape[y] * shape[x] * dtype.itemsize)
    for place in sorted(set(range(len(shape))) - {y, x}, key=lambda place: (-shape[place], place)):
        depths[place] = max(min(spans[place], shape[place], room), 1)
        room //= depths[place]
    is_gathered = math.prod(depths) > shape[y] * shape[x]
    plane_at = in_slabs(file, slicer, depths) if is_gathered else partial(Recipe, _sliced, file, slicer)
    volume = array_volume(file.path, shape, dtype, axes, lambda key: plane_at(key) if exists(key) else None)
    return volume.squeezed().recorded()


def _sliced(file: SourceFile, slicer: Slicer, key: Key) -> np.ndarray:
    with file.open() as handle:
        return slicer(handle, key)


def in_batches(
    file: SourceFile, slicer: Slicer, image: Sequence[int], dtype: np.dtype
) -> Callable[[Key], Plane]:
    """Gives the planes of a row of images of the shape `image`, which are read a run at a time."""
    return in_slabs(file, slicer, [max(BATCH_BYTES // (math.prod(image) * dtype.itemsize), 1), *image])


def image_axes(shape: Sequence[int]) -> str:
    """For an unlabelled array: y and x are its last two axes that are longer than 1."""
    long = [place for place, size in enumerate(shape) if size > 1]
    image = long[-2:] if len(long) > 2 or len(shape) > 3 > len(long) > 1 else range(len(shape))[-2:]
    return "".join("YX"[image.index(place)] if place in image else "Q" for place in range(len(shape)))
