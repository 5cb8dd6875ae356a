"""Trying a guess before acting on it: a few frames are fitted with it and without, and the better fit wins.

The constants come from some 400 simulated benches that flicker, move, or only seem to.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.core.grid import TINY, divide, radius, regrid
from napari_iclass.core.solve.held_out import HeldOutCheck, fisher
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device
from napari_iclass.core.spectra.transform import Spectra
from napari_iclass.core.spectra.whitening import DETAIL_BAND, Whitening

ITERATIONS = 40  # of each fit
# The merit that a guess must gain. False alignment seldom gained over 0.45, and a drift of 3 pixels 0.7.
STEP_PRICE = 0.55
WIDER_SUPPORT_PRICE = 0.35  # its further unknowns flatter the frames that it was fitted to
LOCKED_MERIT = 1.15  # levelling wild flicker saved no image at merits up to 1.03, and did from 1.34
QUIETING_WEIGHT = 1.4  # with less, real shake of a few emitters lost to their smeared image


def winner(merits: Sequence[float], prices: Sequence[float]) -> int:
    """The index of the candidate whose merit is highest, after the price of its guesses."""
    return int(np.argmax(np.subtract(merits, prices)))


@on_device
def merit(matrix: ReflectionMatrix, shape: Shape, correction: DeviceArray, count: int) -> float:
    """How well the two halves of the first `count` frames agree, under a correction on the working grid.

    Whatever looks like the mean frame is taken out of each frame first: it is the same picture in all of
    them, so it would agree for nothing. The skew would be no guide, since smeared emitters flare more rarely.
    """
    backend, xp, spectra, whitening = matrix.backend, matrix.backend.xp, matrix.spectra, matrix.whitening
    gain = backend.to_device(regrid(np, whitening.gain, spectra.shape, shape)) * correction

    def corrected(spectrum: DeviceArray) -> DeviceArray:
        frame = backend.irfft2(regrid(xp, spectrum, spectra.shape, shape) * gain, shape)
        return frame * math.prod(shape) ** 0.5

    steady = corrected(backend.to_device(spectra.mean_spectrum))
    steady = divide(steady, xp.abs(steady).max())
    halves = xp.zeros((2, *shape), "float32")
    for position in range(count):
        frame = corrected(spectra.stored(position, backend))
        frame -= steady * divide(xp.sum(frame * steady), xp.sum(steady * steady))
        halves[2 * position // count] += frame * frame
    check = HeldOutCheck(backend, shape, spectra.shape, whitening.band)
    figure, finest, peaks = map(fisher, check.measure(*halves))
    return figure + (finest + peaks) / 2


class Quieting:
    """The merit of making the frames' detail change less: power before / power after − 1, in geometric mean.

    Undoing real flicker or movement does that. Moving one flare on to another hardly does.
    """

    def __init__(self, before: Spectra, whitening: Whitening) -> None:
        frequency = radius(before.shape) / whitening.limit
        weight = whitening.signal * (frequency > DETAIL_BAND[0]) * (frequency < DETAIL_BAND[1])
        self._power, self._weight = before.power, divide(weight, weight.sum())

    def merit(self, after: Spectra) -> float:
        log_ratio = np.sum(self._weight * np.log((self._power + TINY) / (after.power + TINY)))
        return QUIETING_WEIGHT * float(np.expm1(log_ratio))
