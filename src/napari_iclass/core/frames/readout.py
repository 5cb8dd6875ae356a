"""The camera's counts, with what its software did to them undone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.backends.batches import Batches
from napari_iclass.core.frames.corrections import Mosaic, Wrap
from napari_iclass.core.frames.filling import bounding_box, fill_holes
from napari_iclass.core.frames.selection import Selection


@dataclass(frozen=True, eq=False)
class Readout:
    """Reads frames through the corrections that have been found so far."""

    selection: Selection
    batches: Batches
    wrap: Wrap | None = None
    mosaic: Mosaic | None = None
    stamps: np.ndarray | None = None  # a mask
    unseen: np.ndarray | None = None  # another, of what lies behind a field stop
    has_gaps: bool = False  # NaN or infinity

    def raw(self, indices: Sequence[int]) -> DeviceArray:
        """A (frame, y, x) batch as it is stored, on the device. It may be a view: do not write to it."""
        return self.batches.gather(self.selection.read, indices)

    def load(self, indices: Sequence[int]) -> DeviceArray:
        return self.corrected(self.raw(indices))

    def read(self, indices: Sequence[int]) -> np.ndarray:
        """The same on the host, for decisions that a few frames settle."""
        return self.batches.backend.to_host(self.load(indices))

    def corrected(self, raw: DeviceArray) -> DeviceArray:
        """`raw` itself if there is nothing to undo, and otherwise a float copy."""
        masks = [mask for mask in (self.stamps, self.unseen) if mask is not None]
        if not (self.wrap or self.mosaic or self.has_gaps or masks):
            return raw
        backend = self.batches.backend
        frames = raw.astype(np.result_type(raw.dtype, np.float32))
        holes = np.broadcast_to(np.logical_or.reduce(masks), frames.shape) if masks else None
        if self.has_gaps:
            finite = backend.xp.isfinite(frames)
            frames, gaps = backend.xp.where(finite, frames, 0), ~backend.to_host(finite)
            holes = gaps if holes is None else gaps | holes
        if self.wrap:
            self.wrap.undo(frames)
        if self.mosaic:
            self.mosaic.balance(frames)
        if holes is not None:
            _fill(backend, frames, holes)
        return frames


def _fill(backend: Backend, frames: DeviceArray, holes: np.ndarray) -> None:
    """That takes many small steps, so it is the host's work, on just the part that has holes."""
    if box := bounding_box(np.logical_or.reduce(holes)):
        parts = backend.to_host(frames[:, *box])
        for part, mask in zip(parts, holes[:, *box], strict=True):
            fill_holes(part, mask)
        frames[:, *box] = backend.to_device(parts)


def normalised(frames: DeviceArray, origin: float, factor: float) -> DeviceArray:
    """(frames − origin) · factor, as a fresh float32 batch."""
    # Wide types can hold offsets and magnitudes that float32 would round away or overflow on.
    result = frames.astype(np.float64 if frames.dtype.itemsize > 2 else np.float32, order="C")
    result -= origin
    result *= factor
    return result.astype(np.float32, copy=False)
