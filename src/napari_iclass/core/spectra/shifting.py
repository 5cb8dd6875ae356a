"""Moving frames back to where they belong."""

import math
from collections.abc import Iterator

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.backends.batches import Batches, summed
from napari_iclass.backends.fft import fast_length
from napari_iclass.backends.stores import Store, editing, fetch
from napari_iclass.backends.threads import add_up
from napari_iclass.core.frames.source import FrameSource
from napari_iclass.core.grid import extended, half_shape, shift_ramps

MARGIN = 8  # mirrored pixels, which keep one edge from ringing into the other
FADE = 3  # pixels over which a frame fades in from where the camera did not see
LEAST_WEIGHT = 1e-6  # gives a mean to pixels that no frame saw


class AlignedFrames:
    """The `FrameSource` of `source`, less its `shifts`. Where a frame saw nothing it equals the mean.

    Faults were mended before, since they belong to the sensor and do not move.
    """

    def __init__(
        self, source: FrameSource, shifts: np.ndarray, batches: Batches, room: Store | None = None
    ) -> None:
        """`room` is a store of the frames' spectra to overwrite. Without it each frame is moved twice."""
        self._source, self._shifts, self._room = source, shifts, room
        self.count, self.shape, self.scale = source.count, source.shape, source.scale
        self.levelled, self.faults = source.levelled, source.faults
        self._backend = backend = batches.backend
        self._padded: Shape = fast_length(self.shape[0] + MARGIN), fast_length(self.shape[1] + MARGIN)
        self._source_reference = backend.to_device(source.reference)

        def work(share: Iterator[slice]) -> DeviceArray:
            total = backend.xp.zeros(self.shape, "float32")
            for batch in share:
                frames = self._moved(batch)
                if room is not None:
                    with editing(room, backend, batch, blank=True) as place:
                        self._as_frames(place)[...] = frames
                self._fade(frames, batch, LEAST_WEIGHT)
                total += summed(frames)
                del frames  # before the next batch is made
            return total

        total = add_up(batches.run(work, self.count, "Moving frames"))
        rows, columns = (fade + LEAST_WEIGHT for fade in self._seen(slice(None)))
        self._reference = total / backend.to_device(rows.T @ columns)
        self.reference = backend.to_host(self._reference)

    def load(self, positions: slice) -> DeviceArray:
        if self._room is None:
            frames = self._moved(positions) - self._reference
        else:
            frames = self._as_frames(fetch(self._room, self._backend, positions)) - self._reference
        self._fade(frames, positions)
        return frames

    def _as_frames(self, spectra: DeviceArray) -> DeviceArray:
        """The same memory as real frames: a half spectrum has room for one."""
        return spectra.view("float32")[:, :, : self.shape[1]]

    def _moved(self, positions: slice) -> DeviceArray:
        backend, xp = self._backend, self._backend.xp
        frames = self._source.load(positions)
        frames += self._source_reference
        frames = [extended(xp, frame, self._padded, slope=1) for frame in frames]
        frames = frames[0][None] if len(frames) == 1 else xp.stack(frames)
        spectra = xp.empty((len(frames), *half_shape(self._padded)), "complex64")
        backend.rfft2_into(frames, spectra)
        ramps = [shift_ramps(self._padded, tuple(-shift)) for shift in self._shifts[positions]]
        rows, columns = map(np.stack, zip(*ramps, strict=True))
        spectra *= backend.to_device(rows)
        spectra *= backend.to_device(columns / math.prod(self._padded))
        backend.unnormalised_irfft2_into(spectra, frames)
        return frames[:, : self.shape[0], : self.shape[1]]

    def _fade(self, frames: DeviceArray, positions: slice, least: float = 0) -> None:
        """Weigh the frames by what they saw, which is everything but a margin."""
        rows, columns = (self._backend.to_device(fade + least) for fade in self._seen(positions))
        reach = math.ceil(np.abs(self._shifts[positions]).max()) + FADE
        for margin in _margins(self.shape[0], reach):
            frames[:, margin] *= rows[:, margin, None]
        for margin in _margins(self.shape[1], reach):
            frames[:, :, margin] *= columns[:, None, margin]

    def _seen(self, positions: slice) -> Iterator[np.ndarray]:
        """For each frame, the weights of its rows; then those of its columns."""
        for side, shift in zip(self.shape, self._shifts[positions].T[:, :, None], strict=True):
            origin = np.arange(side) + shift  # on the sensor
            inside = np.where(shift < 0, origin + 1, side - origin)
            yield np.clip(inside / np.minimum(1 + abs(shift), FADE), 0, 1).astype(np.float32)


def _margins(side: int, reach: int) -> tuple[slice, ...]:
    return (slice(reach), slice(-reach, None)) if 2 * reach < side else (slice(None),)
