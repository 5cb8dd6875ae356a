"""A first look at every frame."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.core.frames.readout import Readout

THUMBNAIL_SIDE = 32


@dataclass(frozen=True)
class FrameStatistics:
    """Each array has a row for each frame."""

    indices: np.ndarray  # in the whole stack
    gaps: np.ndarray  # how many pixels are NaN or infinite; the other figures see them filled
    low: np.ndarray
    high: np.ndarray
    pixels_at_high: np.ndarray
    floor: np.ndarray  # the dim end of the thumbnail
    contrast: np.ndarray  # from there to its bright end
    level: np.ndarray  # its mean
    thumbnails: np.ndarray  # flattened

    def __len__(self) -> int:
        return len(self.indices)

    def without(self, unwanted: np.ndarray) -> "FrameStatistics":
        if not unwanted.any():
            return self
        return FrameStatistics(*(column[~unwanted] for column in vars(self).values()))

    @property
    def pixels_at_ceiling(self) -> np.ndarray:
        """How many pixels of each frame hold the highest value of the stack."""
        return self.pixels_at_high * (self.high == self.high.max())


def measure_frames(readout: Readout) -> FrameStatistics:
    indices, shape = readout.selection.indices, readout.selection.shape
    block = max(1, shape[0] // THUMBNAIL_SIDE), max(1, shape[1] // THUMBNAIL_SIDE)
    names = "gaps", "low", "high", "pixels_at_high", "floor", "contrast", "level"
    figures = {name: np.zeros(len(indices)) for name in names}
    precision = np.result_type(readout.selection.dtype, np.float32)  # of tiny frames, they are a whole copy
    thumbnails = np.empty((len(indices), (shape[0] // block[0]) * (shape[1] // block[1])), precision)
    filling = replace(readout, mosaic=None, has_gaps=True)
    backend = readout.batches.backend

    def work(batches: Iterator[slice]) -> None:
        for batch in batches:
            frames = readout.raw(indices[batch])
            if frames.dtype.kind == "f":
                figures["gaps"][batch] = _count(backend, ~backend.xp.isfinite(frames))
            frames = (filling if figures["gaps"][batch].any() else readout).corrected(frames)
            top = frames.max((1, 2), keepdims=True)
            figures["low"][batch] = backend.to_host(frames.min((1, 2)))
            figures["high"][batch] = backend.to_host(top).ravel()
            figures["pixels_at_high"][batch] = _count(backend, frames == top)
            thumbnails[batch] = means = _block_means(backend, frames, block)
            ordered = np.sort(means, axis=1)
            figures["floor"][batch] = floor = _quantile(ordered, 0.01)
            figures["contrast"][batch] = _quantile(ordered, 0.995) - floor
            figures["level"][batch] = ordered.mean(1)

    readout.batches.run(work, len(indices), "Reading frames")
    return FrameStatistics(indices=np.array(indices), thumbnails=thumbnails, **figures)


def _count(backend: Backend, marks: DeviceArray) -> np.ndarray:
    """The marks in each frame. Counting along axes is ten times slower, so a lone frame avoids it."""
    return backend.to_host(backend.xp.count_nonzero(marks, None if len(marks) == 1 else (1, 2)))


def _block_means(backend: Backend, frames: DeviceArray, block: tuple[int, int]) -> np.ndarray:
    count, (rows, columns) = len(frames), block
    height, width = frames.shape[1] // rows, frames.shape[2] // columns
    narrow = frames.dtype.kind != "f" and frames.dtype.itemsize <= 2
    strips = frames[:, : height * rows, : width * columns].reshape(count, height, rows, -1)
    sums = strips.sum(2, dtype=np.int32 if narrow else np.float64).reshape(count, -1, columns)
    return backend.to_host(sums.sum(2)) / (rows * columns)


def _quantile(ordered: np.ndarray, share: float) -> np.ndarray:
    place, part = divmod(share * (ordered.shape[1] - 1), 1)
    below, above = ordered[:, int(place)], ordered[:, int(place) + 1]
    return below + part * (above - below)
