"""How a stack goes through a device while it is loaded."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape, T
from napari_iclass.backends.cpu import thread_count
from napari_iclass.backends.stores import GpuStore, Store, new_store
from napari_iclass.backends.threads import Progress, ignore_progress, in_threads, marked

BATCH_PIXELS = 2**16  # small frames go together, which hides the cost of a call and still fits the cache
GPU_BATCHES = 16  # of the host's batches; it gathers them first, within the memory that a run plans for


def batch_size(shape: Shape, count: int) -> int:
    """On the host."""
    return max(1, min(BATCH_PIXELS // math.prod(shape), count // 8))


class Batches:
    """Passes over `count` frames: in threads on the host, and on a GPU in batches that fit its memory."""

    def __init__(
        self, backend: Backend, count: int, shape: Shape, progress: Progress = ignore_progress
    ) -> None:
        self.backend, self.on_gpu = backend, backend.xp is not np
        self.size, self.threads = batch_size(shape, count), thread_count(shape)
        self._readers, self.progress = self.threads, marked(progress)
        self._resident = False  # the spectra stay on the GPU
        self._raw: dict[int, DeviceArray] | None = None  # and so do the raw frames, until they are loaded
        if self.on_gpu:
            layout = backend.attempt(lambda: backend.layout(count, shape, shape, host_cache=False))
            self.size, self.threads = min(layout.batch, GPU_BATCHES * self.size), 1
            self._resident, self._raw = layout.resident, {} if layout.cache else None
        self._full_size = self.size

    def attempt(self, work: Callable[[], T]) -> T:
        """Do `work`, and again from its start with less device memory if that runs out."""
        return self.backend.attempt(work, self._shrink)

    def run(self, work: Callable[[Iterator[slice]], T], count: int, stage: str, split: int = 0) -> list[T]:
        """What `work` makes of each thread's share of the positions. No batch reaches across `split`."""
        batches = cut(range(split), self.size) + cut(range(split, count), self.size)

        def in_frames(stage: str, done: int, total: int) -> None:
            self.progress(stage, batches[done - 1].stop, count)

        return in_threads(work, batches, self.threads, in_frames, stage)

    def gather(self, read: Callable[[int], np.ndarray], indices: Sequence[int]) -> DeviceArray:
        """Raw frames as one batch on the device. It may be a view: do not write to it."""
        if not self.on_gpu:
            return read(indices[0])[None] if len(indices) == 1 else np.stack([read(at) for at in indices])
        if self._raw is not None and all(index in self._raw for index in indices):
            return self.backend.xp.stack([self._raw[index] for index in indices])
        # Reading and decoding are the host's part, for which it has its threads.
        shares = in_threads(lambda share: [(at, read(at)) for at in share], indices, self._readers)
        found = dict(itertools.chain.from_iterable(shares))
        native = found[indices[0]].dtype.newbyteorder("=")
        frames = self.backend.to_device(np.stack([found[index] for index in indices], dtype=native))
        if self._raw is not None:
            self._raw.update(zip(indices, frames, strict=True))
        return frames

    def new_spectra(self, count: int, shape: Shape, scratch: bool) -> Store:
        if scratch or not self._resident:
            return new_store(count, shape, np.complex64, scratch)
        return GpuStore(self.backend, self.backend.xp.empty((count, *shape), "complex64"))

    def finish(self) -> None:
        """Leave nothing on the GPU but the spectra."""
        self._raw = None
        self.backend.release()

    def _shrink(self) -> bool:
        """Give up the raw frames first, then batch size, then the spectra."""
        if self._raw is not None:
            self._raw = None
        elif self.size > 1:
            self.size //= 2
        elif self._resident:
            self._resident, self.size = False, self._full_size
        else:
            return False
        return True


def cut(positions: range, size: int) -> list[slice]:
    return [slice(start, min(start + size, positions.stop)) for start in positions[::size]]


def summed(batch: DeviceArray) -> DeviceArray:
    """Over its frames. A lone frame is not copied."""
    return batch[0] if len(batch) == 1 else batch.sum(0)
