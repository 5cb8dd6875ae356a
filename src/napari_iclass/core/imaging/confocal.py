"""Images from the virtual reflection matrix, without the matrix: its diagonal, and one of its columns."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.backends.fft import fast_length
from napari_iclass.backends.threads import add_up, in_threads
from napari_iclass.core.grid import TINY, cpu, divide, energy, extended, filtered, multiplicity, shift_ramps
from napari_iclass.core.imaging.reweighting import inverse_mtf
from napari_iclass.core.solve.matrix import ReflectionMatrix

VISIBLE_GHOST = 0.05  # of the brightest detail; a field with dark edges gives up to 0.04
BLUR_REACH = 8  # pixels: as a `halo`, enough room for the filters that smooth a finished image


class Column(NamedTuple):
    """The image under a virtual point source: each pixel's covariance with that one, in counts²."""

    before: np.ndarray
    after: np.ndarray


def covariance_columns(
    matrix: ReflectionMatrix, correction: np.ndarray, pixel: tuple[int, int]
) -> list[np.ndarray]:
    """Σ_m f_m(pixel) · f_m / (M − 1), for the M frames f uncorrected, phase-corrected and fully corrected."""
    spectra, shape = matrix.spectra, matrix.shape
    rows, columns = shift_ramps(shape, pixel)
    probe = rows * columns * (multiplicity(shape) / (shape[0] * shape[1]))  # reads the pixel off a spectrum
    # Scaled to keep the frames' total variance, and so their units.
    whitening = matrix.whitening.gain * divide(spectra.power.sum(), matrix.whitening.signal.sum()) ** 0.5
    gains = np.ones_like(correction), correction, correction * whitening
    probes = [probe * gain.conj() for gain in gains]
    sums = np.zeros((len(gains), *probe.shape), np.complex64)
    for position in range(spectra.count):
        spectrum = spectra.store.read(slice(position, position + 1))[0]
        for total, each in zip(sums, probes, strict=True):
            total += spectrum * np.vdot(each, spectrum).real
    sums *= spectra.scale**2 / spectra.degrees_of_freedom
    return [cpu.irfft2(total * gain, shape) for total, gain in zip(sums, gains, strict=True)]


def confocal(matrix: ReflectionMatrix, correction: np.ndarray, sigma: float | None = None) -> np.ndarray:
    """The corrected frames' standard deviation in counts; with `sigma`, the `frames` reweighting."""
    gain = correction if sigma is None else correction * inverse_mtf(matrix.mtf, sigma)
    return np.sqrt(matrix.variance(gain, range(matrix.spectra.count))) * matrix.spectra.scale


def with_rms(image: np.ndarray, rms: float) -> np.ndarray:
    return image * np.float32(divide(rms, float(np.sqrt(np.mean(np.square(image, dtype=np.float64))))))


def without_grain(
    matrix: ReflectionMatrix, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The confocal image from the powers of two halves of the frames, less what they disagree on.

    Their difference is pure speckle grain and noise. Its share of each ring, given too, makes a Wiener
    filter.
    """
    shape, rings = matrix.shape, matrix.rings
    whole, one, other = (np.sqrt(power) for power in (first + second, first, second))
    level, *levels = (max(float(image.mean()), TINY) for image in (whole, one, other))
    whole, grain = whole / level, cpu.rfft2((one / levels[0] - other / levels[1]) / 2)
    share = np.minimum(divide(rings.mean(energy(grain)), rings.mean(energy(cpu.rfft2(whole)))), 1)
    padded = padded_shape(shape, BLUR_REACH)
    image = filtered(extended(np, whole, padded), rings.spread(1 - share, padded))
    return with_rms(image[: shape[0], : shape[1]] * level, matrix.contrast), share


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

    An FFT joins opposite edges, so a bright object just past one edge would come to a focus inside the other.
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

        return add_up(in_threads(work, frames, self._matrix.sweeps.layout.threads))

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
