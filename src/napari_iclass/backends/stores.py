"""A stack of equal arrays: in memory, in a scratch file, or on a GPU."""

import contextlib
import errno
import math
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt

from napari_iclass.backends.base import Backend, Block, DeviceArray, Shape
from napari_iclass.backends.cuda import GpuFullError
from napari_iclass.errors import MemoryLimitError


class MemoryStore:
    def __init__(self, count: int, shape: Shape, dtype: npt.DTypeLike) -> None:
        self.count, self.shape = count, shape
        self._array = np.empty((count, *shape), dtype)

    def read(self, frames: slice, rows: slice = slice(None)) -> np.ndarray:
        """A (frame, y, x) block. It may be a view: change it only to `write` it back."""
        return self._array[frames, rows]

    def write(self, first: int, block: np.ndarray, top: int = 0) -> None:
        self._array[first : first + len(block), top : top + block.shape[1]] = block


class ScratchStore:
    """The same in a nameless file, which the system removes however the process ends.

    It is read and written, not mapped: a mapping counts against the process and dies on a full disk.
    """

    def __init__(self, count: int, shape: Shape, dtype: npt.DTypeLike) -> None:
        self.count, self.shape = count, shape
        self._dtype = np.dtype(dtype)
        self._lock = threading.Lock()
        with _using_scratch():
            self._file: Any = tempfile.TemporaryFile(prefix="iclass-")  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)

    def read(self, frames: slice, rows: slice = slice(None)) -> np.ndarray:
        indices, lines = range(self.count)[frames], range(self.shape[0])[rows]
        block = np.empty((len(indices), len(lines), self.shape[1]), self._dtype)
        with self._lock, _using_scratch():
            for index, frame in zip(indices, block, strict=True):
                self._seek(index, lines.start)
                if self._file.readinto(frame) != frame.nbytes:
                    raise OSError(errno.EIO, "it was cut short")
        return block

    def write(self, first: int, block: np.ndarray, top: int = 0) -> None:
        with self._lock, _using_scratch():
            for index, frame in enumerate(block, first):
                self._seek(index, top)
                self._file.write(np.ascontiguousarray(frame, self._dtype))
            self._file.flush()

    def _seek(self, index: int, row: int) -> None:
        self._file.seek((index * self.shape[0] + row) * self.shape[1] * self._dtype.itemsize)


class GpuStore:
    """A stack that was made on a GPU. A frame is copied to the host only when the host first asks for it."""

    def __init__(self, backend: Backend, array: DeviceArray) -> None:
        self.count, self.shape = len(array), array.shape[1:]
        self._host = MemoryStore(self.count, self.shape, array.dtype)  # untouched pages take no memory
        self.array: DeviceArray | None = array  # None once it has left the GPU
        self.backend, self._missing = backend, set(range(self.count))
        self._lock = threading.Lock()

    def read(self, frames: slice, rows: slice = slice(None)) -> np.ndarray:
        self._download(frames)
        return self._host.read(frames, rows)

    def write(self, first: int, block: np.ndarray, top: int = 0) -> None:
        self.leave_gpu()
        self._host.write(first, block, top)

    def edit(self, frames: slice) -> DeviceArray:
        """These frames on the GPU, to be changed in place."""
        assert self.array is not None
        self._missing.update(range(self.count)[frames])
        return self.array[frames]

    def leave_gpu(self) -> None:
        self._download(slice(None))
        self.array = None

    def _download(self, frames: slice) -> None:
        array, backend = self.array, self.backend
        if array is None:
            return
        with self._lock:
            for index in sorted(self._missing.intersection(range(self.count)[frames])):
                self._host.write(index, backend.attempt(partial(backend.to_host, array[index : index + 1])))
                self._missing.remove(index)


Store = MemoryStore | ScratchStore | GpuStore


def in_memory(store: Store) -> MemoryStore:
    if isinstance(store, MemoryStore):
        return store
    block = store.read(slice(None))
    copy = MemoryStore(store.count, store.shape, block.dtype)
    copy.write(0, block)
    return copy


def on_gpu(store: Store) -> DeviceArray | None:
    return store.array if isinstance(store, GpuStore) else None


def pick(store: Store, positions: Sequence[int], places: np.ndarray) -> np.ndarray:
    """A few values of each of these frames, which are counted through the flattened frame."""
    if isinstance(store, GpuStore) and (array := store.array) is not None:
        flat, backend = (
            np.array(positions, np.int64)[:, None] * math.prod(store.shape) + places,
            store.backend,
        )
        with contextlib.suppress(GpuFullError):
            return backend.attempt(lambda: backend.to_host(array.ravel()[backend.to_device(flat)]))
    return np.array([store.read(slice(at, at + 1)).ravel()[places] for at in positions])


def fetch(store: Store, backend: Backend, frames: slice, block: Block = np.s_[:, :]) -> DeviceArray:
    """A block of some frames, on the device. It may be a view: do not write to it."""
    if (array := on_gpu(store)) is not None:
        return array[frames, *block]
    return backend.to_device(store.read(frames, block[0])[:, :, block[1]])


@contextlib.contextmanager
def editing(store: Store, backend: Backend, frames: slice, blank: bool = False) -> Iterator[DeviceArray]:
    """Spectra on the device, whose changes are kept. `blank` ones need not hold the old values."""
    if isinstance(store, GpuStore) and store.array is not None:
        yield store.edit(frames)
    elif isinstance(store, MemoryStore) and backend.xp is np:
        yield store.read(frames)
    else:
        shape = frames.stop - frames.start, *store.shape
        spectra = backend.xp.empty(shape, "complex64") if blank else fetch(store, backend, frames)
        yield spectra
        store.write(frames.start, backend.to_host(spectra))


def new_store(count: int, shape: Shape, dtype: npt.DTypeLike, scratch: bool) -> Store:
    return (ScratchStore if scratch else MemoryStore)(count, shape, dtype)


def _discard(file: Any) -> None:
    with contextlib.suppress(OSError):  # unwritten data of a failed write no longer matters
        file.close()


@contextlib.contextmanager
def _using_scratch() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MemoryLimitError(
            f"The scratch file in {tempfile.gettempdir()} failed: {error.strerror}. "
            "Free some space there, or set TMPDIR to a larger disk."
        ) from error
