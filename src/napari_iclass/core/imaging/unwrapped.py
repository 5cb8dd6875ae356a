"""Correcting frames without wrapping them around.

An FFT joins opposite edges, so a bright object just past one edge would come to a focus inside the other.
"""

from collections.abc import Iterator

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.backends.fft import fast_length
from napari_iclass.backends.stores import fetch
from napari_iclass.backends.threads import add_up, in_lanes
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.rings import Rings
from napari_iclass.core.solve.matrix import ReflectionMatrix

LIT_EDGE = 0.04  # of the mean frame's peak; an edge with less light gave no ghost in simulations
BLUR_REACH = 8  # pixels: as a `halo`, enough room for the filters that smooth a finished image
EDGE_PIECES = 16  # over each of which the light is averaged, against noise


def light_reaches_edge(mean: np.ndarray) -> bool:
    lines = mean[0], mean[-1], mean[:, 0], mean[:, -1]
    pieces = [piece.mean() for line in lines for piece in np.array_split(line, min(EDGE_PIECES, len(line)))]
    return bool(np.ptp(pieces) > LIT_EDGE * (mean.max() - min(pieces)))


def padded_shape(shape: Shape, halo: float) -> Shape:
    """A grid with room for the light that a PSF of this halo, in pixels, spreads past an edge."""
    height, width = (min(fast_length(side + int(min(2 * halo, side / 2))), 2 * side - 1) for side in shape)
    return height, width


def padded_otf(backend: Backend, psf: DeviceArray, padded: Shape) -> DeviceArray:
    """The spectrum, on a larger grid, of a PSF that is centred on pixel (0, 0)."""
    larger = backend.xp.zeros(padded, "float32")
    rows, columns = ((slice((side + 1) // 2), slice(-(side // 2), None)) for side in psf.shape)
    for corner in ((y, x) for y in rows for x in columns):
        larger[corner] = psf[corner]
    return backend.rfft2(larger)


def unwrapped_power(matrix: ReflectionMatrix, correction: DeviceArray, frames: range) -> DeviceArray:
    """Σ (whitened, corrected frame)², as `Sweeps.power` gives it, but by a linear convolution.

    The whitening's smooth part comes first. It reaches only a few pixels, and leaves nothing but speckle,
    which can be padded with zeros. Frames so few that their mean is fitted too each get their share of it
    back, which makes them independent again. Call it on the device, with a centred correction.
    """
    backend, xp, shape, gain = matrix.backend, matrix.backend.xp, matrix.shape, matrix.whitening.gain
    rings, padded = Rings(shape), padded_shape(shape, matrix.whitening.halo)
    smooth = rings.spread(rings.mean(gain))
    rest = correction * backend.to_device(divide(gain, smooth))
    otf, smooth = padded_otf(backend, backend.irfft2(rest, shape), padded), backend.to_device(smooth)
    store, count = matrix.spectra.store, matrix.spectra.count
    mean = fetch(store, backend, slice(count, count + 1)) / count**0.5 if matrix.spectra.holds_mean else 0
    field = np.s_[:, : shape[0], : shape[1]]

    def work(positions: Iterator[int]) -> DeviceArray:
        total, speckle = xp.zeros(shape, "float32"), xp.empty((1, *shape), "float32")
        larger, spectrum = xp.empty((1, *padded), "float32"), xp.empty((1, *otf.shape), "complex64")
        for position in positions:
            stored = fetch(store, backend, slice(position, position + 1))
            backend.unnormalised_irfft2_into((stored + mean) * smooth, speckle)
            larger.fill(0)
            larger[field] = speckle
            backend.rfft2_into(larger, spectrum)
            spectrum *= otf
            backend.unnormalised_irfft2_into(spectrum, larger)
            corrected = larger[field][0] * (1 / (speckle.size * larger.size))
            total += corrected * corrected
        return total

    return add_up(in_lanes(work, frames, matrix.sweeps.layout.lanes))
