"""Measuring how well frames that the fit never saw agree with it."""

import math
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.grid import divide, energy, multiplicity, radius, regrid
from napari_iclass.core.spectra.transform import Spectra

MIN_PIXELS_TO_JUDGE = 24 * 24
# As shares of the highest frequency that holds signal.
SOFT_EDGES = (0.09, 0.45)  # where the weight falls to 1/e: finer than the halo, and coarser than the grain
FINEST_BAND = (0.35, 0.6)  # which no blurred outline reaches
MIN_THRESHOLD = 0.15
GAIN_NEEDED, FINEST_NEEDED, PEAKS_NEEDED = 0.7, 1.6, 3.3  # multiples of the threshold
CHANCE_DEVIATIONS = 10  # over √(resolved spots): about five standard deviations of the figure on pure noise


@dataclass(frozen=True)
class Agreement:
    """Correlations between the confocal images of fitted and of held-out frames."""

    figure: float
    finest: float  # the same for the finest detail alone
    peaks: float  # that again without saturation, which would hide a sparse sample
    uncorrected: float  # the figure with no correction

    def confirms(self, threshold: float) -> bool:
        """Whether the frames agree on more than a blurred outline, which they share with no correction."""
        sharp = self.finest >= FINEST_NEEDED * threshold or self.peaks >= PEAKS_NEEDED * threshold
        return (sharp and self.figure >= threshold) or self.owes_to_correction(threshold)

    def owes_to_correction(self, threshold: float) -> bool:
        gain = fisher(self.figure) - fisher(self.uncorrected)
        return self.figure >= threshold and gain >= GAIN_NEEDED * threshold


def fisher(correlation: float) -> float:
    """atanh: on this scale, chance is the same near 0 and near 1."""
    return math.atanh(min(max(correlation, -0.99), 0.99))


class HeldOutCheck:
    """Correlates two images' spectra under a weight: Σ w · Re(F · conj(G)) / √(Σ w|F|² · Σ w|G|²)."""

    def __init__(self, backend: Backend, working: Shape, shape: Shape, band: float) -> None:
        self._backend = backend
        # Nothing finer than this is compared, so the products need only the middle of the spectra.
        reach = 1.5 * SOFT_EDGES[1] * _usable(band)
        height, width = (
            min(side, 2 * math.ceil(reach * full) + 1) for side, full in zip(working, shape, strict=True)
        )
        self._working, self._grid = working, (height, width)
        frequency = radius(self._grid) * (height / shape[0] / _usable(band))
        low, high = (np.square(frequency / edge) for edge in SOFT_EDGES)
        detail = (1 - np.exp(-np.square(low))) * np.exp(-high)
        finest = (frequency >= FINEST_BAND[0]) & (frequency < FINEST_BAND[1])
        weights = np.square([detail, finest]) * multiplicity(self._grid)
        self._weights = backend.to_device(weights.astype(np.float32))

    def measure(self, fitted: DeviceArray, held_out: DeviceArray) -> tuple[float, float, float]:
        """The `figure`, `finest` and `peaks` of two images of power."""
        # Saturated, so that a few bright pixels cannot carry the figure.
        saturated = self._products(*(divide(power, power + power.mean()) for power in (fitted, held_out)))
        plain = self._products(*(self._backend.xp.sqrt(power) for power in (fitted, held_out)))
        (detail, finest), correlate = self._weights, self._correlation
        return correlate(saturated, detail), correlate(saturated, finest), correlate(plain, finest)

    def _products(self, first: DeviceArray, second: DeviceArray) -> list[DeviceArray]:
        first, second = (
            regrid(self._backend.xp, self._backend.rfft2(each), self._working, self._grid)
            for each in (first, second)
        )
        return [(first * second.conj()).real, energy(first), energy(second)]

    def _correlation(self, products: list[DeviceArray], weight: DeviceArray) -> float:
        shared, one, other = (self._backend.xp.sum(product * weight) for product in products)
        return float(divide(shared, one**0.5 * other**0.5))


def threshold_for(shape: Shape, band: float) -> float:
    """The figure that chance does not reach."""
    spots = shape[0] * shape[1] * (2 * _usable(band)) ** 2
    return max(MIN_THRESHOLD, CHANCE_DEVIATIONS / spots**0.5)


def _usable(band: float) -> float:
    return min(band or 0.5, 0.5)


def can_hold_out(spectra: Spectra) -> bool:
    return spectra.held_out > 0 and spectra.shape[0] * spectra.shape[1] >= MIN_PIXELS_TO_JUDGE
