"""Images from the virtual reflection matrix, without the matrix: its diagonal, and one of its columns."""

from typing import NamedTuple

import numpy as np

from napari_iclass.core.grid import TINY, cpu, divide, energy, filtered, mirrored, multiplicity, shift_ramps
from napari_iclass.core.imaging.reweighting import inverse_mtf
from napari_iclass.core.imaging.unwrapped import BLUR_REACH, padded_shape
from napari_iclass.core.solve.matrix import ReflectionMatrix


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
        spectrum = spectra.stored(position)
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
    image = filtered(mirrored(np, whole, padded), rings.spread(1 - share, padded))
    return with_rms(image[: shape[0], : shape[1]] * level, matrix.contrast), share
