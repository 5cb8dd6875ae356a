"""Averages of a half-plane spectrum over rings of equal frequency."""

import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.core.grid import TINY, radius

GRADED_RINGS = 24
STEPS = 20_000  # per cycle per pixel, in which a profile is interpolated


class Rings:
    """Few rings, narrow near the centre where spectra change fast; or `even` ones, a frequency step wide."""

    def __init__(self, shape: Shape, even: bool = False) -> None:
        frequency = radius(shape)
        if even:
            position = np.ceil(frequency * min(shape) - 0.01)
        else:
            position = np.sqrt(frequency * 2**0.5) * GRADED_RINGS + 0.5
        self._ring, self._steps = position.astype(np.intp).ravel(), _steps(frequency)
        sizes = np.bincount(self._ring)
        self._filled = np.flatnonzero(sizes)
        self.sizes = sizes[self._filled]
        self.frequencies = self.mean(frequency)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._ring, values.ravel())[self._filled] / self.sizes

    def spread(self, profile: np.ndarray, shape: Shape | None = None) -> np.ndarray:
        """The spectrum that has this profile, for images of this shape or of another."""
        table = np.interp(np.arange(STEPS) / STEPS, self.frequencies, profile).astype(np.float32)
        return table[self._steps if shape is None else _steps(radius(shape))]

    def smoothed(self, power: np.ndarray) -> np.ndarray:
        return np.exp(self.spread(np.log(self.mean(power) + TINY)))


def _steps(frequency: np.ndarray) -> np.ndarray:
    return (frequency * STEPS + 0.5).astype(np.intp)
