"""Planes of arrays: raw in a file, held whole, or sliced by a library."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from napari_iclass.backends.host_memory import allowed_memory, format_bytes
from napari_iclass.errors import MemoryLimitError
from napari_iclass.io.files import SourceFile
from napari_iclass.io.planes import BlockCache, BlockPlane, Plane, RawPlane, frames_per_slab, plane_grid
from napari_iclass.io.volume import Volume, check_dimensions, check_dtype

Index = tuple[int, ...]
Slicer = Callable[[BinaryIO, tuple[Any, ...]], np.ndarray]  # picklable; indexes the array in an open file

# A library that parses its file's index on each opening reads this much at a time, to spread that cost.
BATCH_BYTES = 16 * 2**20


def usual_axes(rank: int) -> str:
    return "Q" * (rank - 2) + "YX"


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
    check_dimensions(file.path, shape)
    frame_shape, leading = (shape[-2], shape[-1]), tuple(shape[:-2])
    size = math.prod(frame_shape) * check_dtype(file.path, dtype).itemsize
    offsets = start + (step or size) * np.arange(math.prod(leading)).reshape(leading)

    def plane(index: Index) -> RawPlane | None:
        is_whole = offsets[index] + size <= min(end or file.size, file.size)
        return RawPlane(file, int(offsets[index]), frame_shape, dtype) if is_whole else None

    return Volume(plane_grid(leading, plane), axes, frame_shape, dtype, (file.path,)).squeezed().recorded()


def check_fits(file: SourceFile, size: int, remedy: str) -> None:
    if size > allowed_memory(None):
        raise MemoryLimitError(
            f"{file.path} must be loaded whole, and {format_bytes(size)} of memory is not free: {remedy}."
        )


@dataclass(frozen=True, slots=True)
class SlicedPlane:
    file: SourceFile
    slicer: Slicer
    key: tuple[Any, ...]

    def read(self) -> np.ndarray:
        with self.file.open() as handle:
            return self.slicer(handle, self.key)


@dataclass(frozen=True, slots=True)
class TransposedPlane:
    plane: Plane

    def read(self) -> np.ndarray:
        return self.plane.read().T


def sliced_volume(
    file: SourceFile,
    slicer: Slicer,
    shape: Sequence[int],
    dtype: np.dtype,
    axes: str,
    chunks: Sequence[int] | None = None,
    exists: Callable[[tuple[Any, ...]], bool] = lambda key: True,
) -> Volume:
    """`axes` has Y and X anywhere. A chunk that spans many planes is decoded once for all of them."""
    y, x = axes.index("Y"), axes.index("X")
    leading = [place for place in range(len(axes)) if place not in (y, x)]
    grid, frame_shape = tuple(shape[place] for place in leading), (shape[y], shape[x])
    check_dimensions(file.path, grid + frame_shape)
    # Without chunks, planes that are not stored one after another are best gathered together too.
    spans = chunks or [size if place > min(y, x) else 1 for place, size in enumerate(shape)]
    depths = dict.fromkeys(leading, 1)
    room = frames_per_slab(math.prod(frame_shape) * check_dtype(file.path, dtype).itemsize)
    for place in sorted(leading, key=lambda place: -shape[place]):
        depths[place] = max(min(spans[place], shape[place], room), 1)
        room //= depths[place]
    cache = BlockCache(file, partial(_load_slab, slicer, depths, len(axes)))

    def plane(index: Index) -> Plane | None:
        at = dict(zip(leading, index, strict=True))
        if not exists(key := tuple(at.get(place, slice(None)) for place in range(len(axes)))):
            return None
        found: Plane = SlicedPlane(file, slicer, key)
        if math.prod(depths.values()) > 1:
            within = tuple(
                at[place] % depths[place] if place in at else part for place, part in enumerate(key)
            )
            found = BlockPlane(cache, tuple(at[place] // depths[place] for place in leading), within)
        return TransposedPlane(found) if x < y else found

    letters = "".join(axes[place] for place in leading)
    return Volume(plane_grid(grid, plane), letters, frame_shape, dtype, (file.path,)).squeezed().recorded()


def _load_slab(
    slicer: Slicer, depths: dict[int, int], rank: int, handle: BinaryIO, *slabs: int
) -> np.ndarray:
    parts = {
        at: slice(n * depth, (n + 1) * depth) for (at, depth), n in zip(depths.items(), slabs, strict=True)
    }
    return slicer(handle, tuple(parts.get(place, slice(None)) for place in range(rank)))


def held_volume(
    file: SourceFile, cache: BlockCache, shape: Sequence[int], dtype: np.dtype, axes: str
) -> Volume:
    """The planes of an array that `cache` holds whole. Y comes before X in `axes`."""
    leading = [place for place, letter in enumerate(axes) if letter not in "YX"]
    grid, frame_shape = tuple(shape[at] for at in leading), (shape[axes.index("Y")], shape[axes.index("X")])
    check_dimensions(file.path, grid + frame_shape)

    def plane(index: Index) -> BlockPlane:
        at = dict(zip(leading, index, strict=True))
        return BlockPlane(cache, (), tuple(at.get(place, slice(None)) for place in range(len(axes))))

    letters = "".join(axes[place] for place in leading)
    volume = Volume(
        plane_grid(grid, plane), letters, frame_shape, check_dtype(file.path, dtype), (file.path,)
    )
    return volume.squeezed()


def batched_planes(
    file: SourceFile, read: Callable[[BinaryIO, range], list[np.ndarray]], count: int, image_bytes: int
) -> Callable[[int, tuple[Any, ...]], Plane]:
    """Makes the plane at a key in one of a file's `count` images, of which `read` gives a run."""
    depth = max(BATCH_BYTES // image_bytes, 1)
    cache = BlockCache(file, partial(_load_batch, read, depth, count))
    return lambda number, key: BlockPlane(cache, (number // depth,), (number % depth, *key))


def _load_batch(read: Callable[..., Any], depth: int, count: int, handle: BinaryIO, batch: int) -> np.ndarray:
    return np.stack(read(handle, range(count)[batch * depth : (batch + 1) * depth]))


def image_axes(shape: Sequence[int]) -> str:
    """For an unlabelled array: y and x are its last two axes that are longer than 1."""
    long = [place for place, size in enumerate(shape) if size > 1]
    image = long[-2:] if len(long) > 2 or len(shape) > 3 > len(long) > 1 else range(len(shape))[-2:]
    return "".join("YX"[image.index(place)] if place in image else "Q" for place in range(len(shape)))


def unlabelled(volume: Volume) -> Volume:
    """Marks a (..., y, x) volume as laid out by convention only."""
    return replace(volume, stored_axes=volume.axes + "YX")
