"""The camera's counts, with what its software did to them undone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.backends.batches import Batches
from napari_iclass.backends.fft import fast_length
from napari_iclass.core.frames.masks import bounding_box, fill_holes
from napari_iclass.core.frames.selection import Selection
from napari_iclass.core.grid import filtered, frequencies

SITES = [np.s_[..., row::2, column::2] for row in (0, 1) for column in (0, 1)]
MAX_NOISE_GAIN = 4.0  # the mean factor on the sites' noise, up to which balancing scored best in simulations
MARGIN = 16  # mirrored pixels, which keep one edge from ringing into the other


@dataclass(frozen=True)
class Wrap:
    period: int
    cut: float  # stored values from here up belong below those under it
    signed: bool

    def undo(self, frames: DeviceArray) -> None:
        """In place, on floats."""
        period = frames.dtype.type(self.period)
        if self.signed:
            frames += (frames < self.cut) * period
        else:
            frames -= (frames >= self.cut) * period


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Each site records offset + gain · light, where light is the mean of the four."""

    gains: np.ndarray
    offsets: np.ndarray

    def balance(self, frames: DeviceArray) -> None:
        """In place, on a float (frame, y, x) batch."""
        for site, gain, offset in zip(SITES, self.gains, self.offsets, strict=True):
            frames[site] = (frames[site] - float(offset)) / float(gain)

    @property
    def has_dark_sites(self) -> bool:
        return bool(np.mean(self.gains.max() / self.gains) >= MAX_NOISE_GAIN)

    def merge(self, balanced: np.ndarray) -> np.ndarray:
        """If some sites hold mostly noise, only the detail that the others can sample.

        Interpolating them would leave a 2×2 pattern in the noise, which the fit takes for a sharp image.
        """
        if not self.has_dark_sites:
            return balanced
        a, b, c, d = weights = self.gains / self.gains.mean()
        for site, weight in zip(SITES, weights, strict=True):
            balanced[site] *= weight
        growth = (fast_length(side + 2 * MARGIN, real=True) - side for side in balanced.shape)
        padded = np.pad(balanced, [(MARGIN, more - MARGIN) for more in growth], "reflect")
        down, across = map(np.abs, frequencies(padded.shape))
        # Two equal sites on a diagonal, as under green light, sample more finely than one.
        diagonal = max(abs(a + b - c - d), abs(a - b + c - d)) < 0.2
        band = np.hypot(down, across) < 0.125**0.5 if diagonal else np.maximum(down, across) < 0.25
        merged = filtered(padded, band)
        return merged[MARGIN : MARGIN + len(balanced), MARGIN : MARGIN + balanced.shape[1]].copy()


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
