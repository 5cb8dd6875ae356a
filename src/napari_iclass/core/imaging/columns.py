"""One column of the virtual reflection matrix, without the matrix."""

from typing import NamedTuple

import numpy as np

from napari_iclass.core.grid import cpu, divide, multiplicity, shift_ramps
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
