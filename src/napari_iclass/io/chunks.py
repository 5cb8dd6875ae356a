"""Reading a dask array frame by frame, at the cost of its pixels."""

import bisect
import math
import threading
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.core import flatten
from dask.optimization import cull

from napari_iclass.backends.cpu import thread_count
from napari_iclass.backends.threads import MAX_LEAD
from napari_iclass.io.planes import LazyPlanes

BLOCK_BYTES = 2**20  # small chunks are read together up to this size, which hides the cost of a call
RAW_BYTES = 2**17  # raw frames of this size come from the system's cache as quickly as from a copy of ours


class ChunkReader:
    """Indexes like the array. Slicing its graph for each frame would make a pass quadratic."""

    def __init__(self, array: da.Array, most_bytes: int) -> None:
        """A chunk of many frames is read once for each pass, unless it exceeds `most_bytes`.

        A stack within that size is kept, and so is decoded once in all, unless it needs no decoding.
        """
        self.shape, self.dtype = array.shape, array.dtype
        frame_bytes = max(1, math.prod(array.shape[1:]) * array.dtype.itemsize)
        most = max(1, most_bytes // frame_bytes)
        if max(array.chunks[0]) > most:
            array = array.rechunk({0: most})
        self._array, self._most_bytes = array, most_bytes
        self._planes = array.direct if isinstance(array, LazyPlanes) else None  # our own files need no graph
        direct = frame_bytes >= RAW_BYTES and self._planes is not None and self._planes.is_raw
        self._starts, self._first_chunks, filled = [0], [0], 0
        for chunk, length in enumerate(array.chunks[0], 1):
            filled += length
            if direct or filled * frame_bytes >= min(BLOCK_BYTES, most_bytes) or chunk == array.numblocks[0]:
                self._starts.append(self._starts[-1] + filled)
                self._first_chunks.append(chunk)
                filled = 0
        self.block_bytes = int(np.diff(self._starts).max()) * frame_bytes
        self.kept_bytes = array.nbytes if array.nbytes <= most_bytes and not direct else 0
        self._blocks: dict[int, list[Any]] = {}  # each a lock, and then its pixels
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkReader, (self._array, self._most_bytes)

    def __getitem__(self, index: int) -> np.ndarray:
        number, reach = self._block_of(index), MAX_LEAD * thread_count(self.shape[1:])
        # Other threads may still be there.
        nearby = range(self._block_of(index - reach), self._block_of(index + reach) + 1)
        with self._lock:
            if not self.kept_bytes:
                self._blocks = {other: slot for other, slot in self._blocks.items() if other in nearby}
            slot: list[Any] = [threading.Lock()]
            if self.kept_bytes or self._starts[number + 1] > self._starts[number] + 1:
                slot = self._blocks.setdefault(number, slot)
        with slot[0]:
            if len(slot) == 1:
                slot.append(self._compute(number))
        return slot[1][index - self._starts[number]]

    def _block_of(self, index: int) -> int:
        return bisect.bisect_right(self._starts, index) - 1

    @cached_property
    def _graph(self) -> tuple[dict[Any, Any], list[Any]]:
        keys = self._array.__dask_keys__()
        return dict(self._array.__dask_optimize__(self._array.dask, keys)), keys

    def _compute(self, number: int) -> Any:
        if self._planes is not None:
            return self._planes[self._starts[number] : self._starts[number + 1],]
        graph, keys = self._graph
        keys = keys[self._first_chunks[number] : self._first_chunks[number + 1]]
        chunks = dask.core.get(cull(graph, list(flatten(keys)))[0], keys)  # the caller has the threads
        return da.core.concatenate3(chunks) if len(list(flatten(keys))) > 1 else chunks[0][0][0]


def readable(frames: Any, most_bytes: int) -> Any:
    """`frames`, or a `ChunkReader` if it is a dask stack or wraps one, as xarray does."""
    array = frames if isinstance(frames, da.Array | np.ndarray) else getattr(frames, "data", None)
    if isinstance(array, da.Array) and array.ndim == 3 and not math.isnan(array.size):
        return ChunkReader(array, most_bytes)
    return frames
