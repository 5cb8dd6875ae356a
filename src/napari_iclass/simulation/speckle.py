"""Fully developed speckle illumination."""

import numpy as np


def pupil_mask(shape: tuple[int, int], radius: float) -> np.ndarray:
    """A disc of `radius` cycles per pixel on the unshifted FFT grid."""
    return np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])) <= radius


def complex_noise(count: int, rng: np.random.Generator) -> np.ndarray:
    """Circular Gaussian amplitudes with a mean intensity of 2."""
    return rng.standard_normal(2 * count, dtype=np.float32).view(np.complex64)


def speckle_pattern(pupil: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The intensity of random plane waves that fill the `pupil` mask, with an expected mean of 1."""
    modes = int(np.count_nonzero(pupil))
    spectrum = np.zeros(pupil.shape, np.complex64)
    spectrum[pupil] = complex_noise(modes, rng)
    field = np.fft.ifft2(spectrum, norm="ortho")
    return (field.real**2 + field.imag**2) * (pupil.size / (2 * modes))
