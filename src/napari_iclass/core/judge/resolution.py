"""The resolution reached, by Fourier ring correlation between two halves of the frames."""

from typing import NamedTuple

import numpy as np

from napari_iclass.core.grid import cpu, divide, energy, radius
from napari_iclass.core.spectra.edges import tukey

RINGS = 32
# The usual 1/7 flatters here: the halves share one correction, and squaring a frame doubles its bandwidth.
THRESHOLD = 0.5


class Resolution(NamedTuple):
    frequencies: tuple[float, ...]  # cycles per pixel
    correlation: tuple[float, ...]
    threshold: float
    period: float | None  # the finest that is resolved, in pixels


def ring_correlation(first: np.ndarray, second: np.ndarray, highest: float) -> Resolution:
    """From the powers of the two halves. No frequency above the `highest` is claimed."""
    shape = first.shape
    window = np.outer(*(tukey(side, 0.25) for side in shape))
    images = (np.sqrt(divide(power, power.mean())) for power in (first, second))
    one, other = (cpu.rfft2((image - image.mean()) * window) for image in images)
    count = min(RINGS, min(shape) // 4)
    ring = (radius(shape) * (2 * count)).astype(np.intp).ravel()
    shared, own, others = (
        np.bincount(ring, each.ravel(), count)[:count]
        for each in ((one * other.conj()).real, energy(one), energy(other))
    )
    correlation = divide(shared, np.sqrt(own * others))
    frequencies = (np.arange(count) + 0.5) / (2 * count)

    finest = 0.5
    if (below := np.flatnonzero(correlation < THRESHOLD)).size:
        crossing = [below[0], below[0] - 1]
        finest = float(np.interp(THRESHOLD, correlation[crossing], frequencies[crossing])) if below[0] else 0
    period = 1 / min(finest, highest) if finest else None
    return Resolution(tuple(frequencies.tolist()), tuple(correlation.round(4).tolist()), THRESHOLD, period)
