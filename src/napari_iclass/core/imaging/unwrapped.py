"""Correcting frames without wrapping them around.

An FFT joins opposite edges, so a bright object just past one edge would come to a focus inside the other.
"""

import math
from collections.abc import Iterator

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.backends.fft import fast_length
from napari_iclass.backends.threads import add_up, in_lanes
from napari_iclass.core.grid import divide
from napari_iclass.core.solve.matrix import ReflectionMatrix

VISIBLE_GHOST = 0.05  # of the brightest detail; a field with dark edges gives up to 0.04
BLUR_REACH = 8  # pixels: as a `halo`, enough room for the filters that smooth a finished image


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


class LinearCorrection:
    """Whitens and corrects frames by a linear convolution. Make and use it on the device.

    The whitening's smooth part comes first. It reaches only a few pixels, and leaves nothing but speckle,
    which can be padded with zeros. `correction` is centred, and on the frames' own grid.
    """

    def __init__(self, matrix: ReflectionMatrix, correction: DeviceArray) -> None:
        backend, gain, rings = matrix.backend, matrix.whitening.gain, matrix.rings
        self._matrix, self._padded = matrix, padded_shape(matrix.shape, matrix.whitening.halo)
        smooth = rings.spread(rings.mean(gain))
        self._smooth = backend.to_device(smooth)
        self._rest = correction * backend.to_device(divide(gain, smooth))
        self._otf = padded_otf(backend, backend.irfft2(self._rest, matrix.shape), self._padded)

    def matters(self) -> bool:
        """Whether the light along the mean frame's edges would visibly come to a focus by wrapping around."""
        matrix, backend, shape = self._matrix, self._matrix.backend, self._matrix.shape
        mean = backend.to_device(matrix.spectra.weakened_mean(matrix.rings)) * self._smooth
        border, width = backend.irfft2(mean, shape), math.ceil(matrix.whitening.halo / 2)
        border[width:-width, width:-width] = 0
        border = backend.rfft2(border)
        ghosts = backend.irfft2(border * self._rest, shape) - self._corrected(border)
        return bool(ghosts.max() > VISIBLE_GHOST * backend.irfft2(mean * self._rest, shape).max())

    def power(self, frames: range) -> DeviceArray:
        """Σ corrected frames², as `Sweeps.power` gives it.

        Frames so few that their mean is fitted too each get their share of it back, and so are independent.
        """
        backend, spectra = self._matrix.backend, self._matrix.spectra
        mean = spectra.stored(spectra.count, backend) / spectra.count**0.5 if spectra.holds_mean else 0

        def work(positions: Iterator[int]) -> DeviceArray:
            total = backend.xp.zeros(spectra.shape, "float32")
            for position in positions:
                corrected = self._corrected((spectra.stored(position, backend) + mean) * self._smooth)
                total += corrected * corrected
            return total

        return add_up(in_lanes(work, frames, self._matrix.sweeps.layout.lanes))

    def _corrected(self, spectrum: DeviceArray) -> DeviceArray:
        """The (y, x) frame from its smoothly whitened spectrum, which is destroyed."""
        backend, xp, (height, width) = self._matrix.backend, self._matrix.backend.xp, self._matrix.shape
        speckle, larger = xp.empty((1, height, width), "float32"), xp.zeros((1, *self._padded), "float32")
        transformed = xp.empty((1, *self._otf.shape), "complex64")
        backend.unnormalised_irfft2_into(spectrum[None], speckle)
        larger[:, :height, :width] = speckle
        backend.rfft2_into(larger, transformed)
        transformed *= self._otf
        backend.unnormalised_irfft2_into(transformed, larger)
        return larger[0, :height, :width] * (1 / (speckle.size * larger.size))
