"""Planes are small picklable recipes for reading one 2-D image; a grid of them makes a dask array."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, BinaryIO, Protocol

import dask.array as da
import numpy as np

from napari_iclass.backends.cpu import thread_count
from napari_iclass.backends.host_memory import allowed_memory
from napari_iclass.backends.threads import in_threads
from napari_iclass.io.files import SourceFile, truncated

_SLAB_BYTES = 256 * 2**20
_SLAB_SHARE = 0.05  # of the memory: two slabs are kept, out of the fifth that a run's plan leaves free

Key = tuple[Any, ...]  # indexes an array; that of a plane has slices along y and x, and numbers elsewhere
Slicer = Callable[[BinaryIO, Key], np.ndarray]  # picklable; indexes the array in an open file


class Plane(Protocol):
    def read(self) -> np.ndarray: ...


class Recipe(partial[np.ndarray]):
    """The plane that a function gives for these arguments."""

    def read(self) -> np.ndarray:
        return self()


@dataclass(frozen=True, slots=True)
class RawPlane:
    """Uncompressed pixels at a known place in a file."""

    file: SourceFile
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self) -> np.ndarray:
        pixels = np.empty(self.shape, self.dtype)
        with self.file.open() as handle:
            handle.seek(self.offset)
            if handle.readinto(pixels.reshape(-1).view(np.uint8)) != pixels.nbytes:  # type: ignore[attr-defined]
                raise truncated(self.file.path, "it ends inside a frame")
        return pixels


@dataclass(frozen=True, slots=True)
class SamplePlane:
    """One of the planes that share a page, or a part of one."""

    page: Plane
    key: Key

    def read(self) -> np.ndarray:
        return self.page.read()[self.key]


def frames_per_slab(frame_bytes: int) -> int:
    """How many frames to gather at a time where they cannot be read one by one."""
    return max(_slab_bytes() // max(frame_bytes, 1), 1)


@cache
def _slab_bytes() -> int:
    return min(_SLAB_BYTES, int(_SLAB_SHARE * allowed_memory(None)))


class BlockCache:
    """Keeps the newest blocks of a file whose frames cannot be read one by one."""

    _KEPT = 2  # threads straddle the boundary between two blocks

    def __init__(self, file: SourceFile | None, load: Callable[..., Any]) -> None:
        """`load` gets the open file, or None, and a block's key."""
        self._file, self._load = file, load
        self._blocks: dict[tuple[int, ...], Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockCache, (self._file, self._load)

    def block(self, key: tuple[int, ...] = ()) -> Any:
        with self._lock, self._file.open() if self._file else nullcontext() as handle:
            if key not in self._blocks:
                if len(self._blocks) == self._KEPT:
                    del self._blocks[next(iter(self._blocks))]
                self._blocks[key] = self._load(handle, *key)
            return self._blocks[key]

    def part(self, within: Key, key: tuple[int, ...] = ()) -> np.ndarray:
        return self.block(key)[within].copy()


def in_slabs(file: SourceFile | None, slicer: Slicer, depths: Sequence[int]) -> Callable[[Key], Plane]:
    """Gives the planes of an array that is read in blocks of the shape `depths`, whole along y and x."""
    cache = BlockCache(file, partial(_load_slab, slicer, depths))

    def plane(key: Key) -> Plane:
        places = [(0, at) if isinstance(at, slice) else divmod(at, depths[n]) for n, at in enumerate(key)]
        slab, within = zip(*places, strict=True)
        return Recipe(cache.part, within, slab)

    return plane


def _load_slab(slicer: Slicer, depths: Sequence[int], handle: BinaryIO, *slab: int) -> np.ndarray:
    key = tuple(slice(n * depth, (n + 1) * depth) for n, depth in zip(slab, depths, strict=True))
    return slicer(handle, key)


class _PlaneArray:
    """The array-like that dask slices. A plane of None was never recorded and shows as zeros."""

    def __init__(self, planes: np.ndarray, frame_shape: tuple[int, int], dtype: np.dtype) -> None:
        self.planes = planes
        self.shape = (*planes.shape, *frame_shape)
        self.ndim = len(self.shape)
        self.dtype = dtype

    @property
    def is_raw(self) -> bool:
        """Whether a plane is read with no work but a copy."""
        return all(isinstance(plane, RawPlane) for plane in self.planes.flat)

    def __getitem__(self, key: Key) -> np.ndarray:
        leading = self.planes.ndim
        chosen = self.planes[(*key[:leading], ...)]
        if chosen.size == 1 and (plane := chosen.item()):
            pixels = np.ascontiguousarray(plane.read(), self.dtype)
        else:
            pixels = self.gathered(chosen, threads=1)
        return pixels.reshape(chosen.shape + self.shape[-2:])[(slice(None),) * chosen.ndim + key[leading:]]

    def gathered(self, planes: np.ndarray, threads: int) -> np.ndarray:
        pixels = np.zeros(planes.shape + self.shape[-2:], self.dtype)

        def read(places: Iterator[tuple[int, ...]]) -> None:
            for place in places:
                if plane := planes[place]:
                    pixels[place] = np.reshape(plane.read(), self.shape[-2:])

        in_threads(read, [*np.ndindex(planes.shape)], threads)
        return pixels


class LazyPlanes(da.Array):
    """A dask array that can also be read without its graph. What is derived from it is a plain one."""

    _source: tuple[str, _PlaneArray]

    @property
    def direct(self) -> _PlaneArray | None:
        """None once the array has been assigned to, which renews its name."""
        return self._source[1] if self._source[0] == self.name else None

    def __array__(self, dtype: Any = None, copy: bool | None = None, **options: Any) -> np.ndarray:
        """Dask would hold every plane, and then copy them all in one thread."""
        if (array := self.direct) is None:
            return super().__array__(dtype, copy, **options)
        return np.asarray(array.gathered(array.planes, thread_count((self.shape[-2], self.shape[-1]))), dtype)


def lazy_array(planes: np.ndarray, frame_shape: tuple[int, int], dtype: np.dtype) -> da.Array:
    """One plane per chunk, in native byte order."""
    array, name = _PlaneArray(planes, frame_shape, dtype.newbyteorder("=")), f"frames-{uuid.uuid4().hex}"
    meta = np.empty((0,) * array.ndim, array.dtype)
    plain = da.from_array(array, chunks=(1,) * planes.ndim + frame_shape, name=name, fancy=False, meta=meta)
    lazy = LazyPlanes(plain.dask, name, plain.chunks, meta=meta)
    lazy._source = name, array
    return lazy
