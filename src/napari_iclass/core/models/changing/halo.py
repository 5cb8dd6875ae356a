"""The size of a changing scatterer's halo, found without knowing the object."""

import itertools
import math

import numpy as np

from napari_iclass.core.grid import divide, energy
from napari_iclass.core.spectra.transform import Spectra
from napari_iclass.core.spectra.whitening import Whitening

SAMPLE_FRAMES, SAMPLE_BINS = 24, 20_000  # enough for a width to about a tenth
FALL = 0.4  # of the coherence, at which its width is read: well down the slope, and far above chance
WIDTH_RANGE = (1.5, 0.25)  # from so many pixels to this share of the side


def halo_widths(spectra: Spectra, whitening: Whitening) -> tuple[float, float]:
    """The (y, x) standard deviations of the mean PSF, in pixels.

    Two frequencies fluctuate together if they are closer than the inverse of the halo's width. The object
    only turns the phase of their covariance.
    """
    height, width = spectra.shape
    stride = 1 + spectra.power.size // SAMPLE_BINS
    signal = np.square(whitening.gain) * np.maximum(spectra.power - whitening.noise, 0)
    # Every few columns, to be stepped along y, and every few rows, to be stepped along x.
    cuts = (lambda plane: plane[:, ::stride].T, lambda plane: plane[::stride])
    whitened = (spectra.frame(position) * whitening.gain for position in spectra.spread(SAMPLE_FRAMES))
    columns, rows = zip(*([cut(frame).copy() for cut in cuts] for frame in whitened), strict=True)
    return _width(np.array(columns), cuts[0](signal), height), _width(np.array(rows), cuts[1](signal), width)


def _width(lines: np.ndarray, signal: np.ndarray, side: int) -> float:
    """From (frame, line, frequency) values. A Gaussian halo's coherence is exp(-2 (π · width · step)²)."""

    def coherence(step: int) -> float:
        products = lines[..., step:] * lines[..., :-step].conj()
        shared = energy(products.sum(0)).sum() - energy(products).sum()  # over pairs of different frames
        return float(divide(shared, np.sum(signal[:, step:] * signal[:, :-step])))

    narrowest, widest = WIDTH_RANGE[0], WIDTH_RANGE[1] * side
    nearest = coherence(1)
    if nearest <= 0:
        return widest
    ladder = (round(2 * 1.4**rung) for rung in itertools.count())
    for step in itertools.takewhile(lambda step: step < side // 4, ladder):
        if (share := coherence(step) / nearest) < FALL:
            width = side / math.pi * math.sqrt(-math.log(max(share, 0.01)) / (2 * (step**2 - 1)))
            return min(max(width, narrowest), widest)
    return narrowest
