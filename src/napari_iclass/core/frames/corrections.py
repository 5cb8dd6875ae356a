"""Faults that one rule undoes in every frame: wrapped values and a colour mosaic."""

from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.backends.fft import fast_length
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
