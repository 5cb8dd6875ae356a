"""The paper's method on one page, to be read. `reconstruct` is faster, and needs far fewer frames.

G. Weinberg, E. Sunray and O. Katz, Science Advances 10, eadl5218 (2024).
"""

from typing import Any

import numpy as np


def iclass(frames: Any, iterations: int = 100, sigma: float = 0.05) -> tuple[Any, Any]:
    """Find the phase that undoes a scatterer, and the image behind it.

    Frame m is  PSF * (sample · speckle_m).  Speckle at two points is uncorrelated, so the frames' covariance
    has the form of a reflection matrix, whose diagonal V is a confocal image, squared. CLASS seeks the phase
    mask c that makes Σ V² greatest. With A_m the spectrum of frame m less the mean frame, it repeats

        a_m = ifft2(c · A_m)                       the corrected frames
        V   = Σ_m |a_m|²
        z   = Σ_m conj(A_m) · fft2(V · a_m)        the gradient of Σ V² with respect to conj(c)
        c   = z / |z|

    and never forms the matrix. A scatterer also weakens frequencies, by MTF = √(Σ_m |A_m|²), which leaves
    haze. So the image is |ifft2(fft2(√V) / (MTF + σ))|, with the MTF scaled to a peak of 1.

    Parameters
    ----------
    frames
        A NumPy or CuPy (frame, y, x) array of fluorescence under random speckle. Given the complex fields
        of a holographic microscope, this is CTR-CLASS; they have no haze, so give a `sigma` of 10.
    iterations
        How often to repeat the four lines.
    sigma
        Lower removes more haze, and amplifies more noise.

    Returns
    -------
    image
        (y, x), in the frames' units. The frames do not tell where it lies, so it may be shifted.
    correction
        The complex c, laid out as by `fft2`.

    Examples
    --------
    >>> from numpy.random import default_rng
    >>> image, correction = iclass(default_rng(0).random((20, 32, 32)), iterations=5)
    >>> image.shape, correction.shape
    ((32, 32), (32, 32))
    """
    if frames.ndim != 3 or len(frames) < 2:
        raise ValueError(f"The frames have shape {frames.shape}. Give at least two, as (frame, y, x).")
    spectra = np.fft.fft2(frames - frames.mean(axis=0))
    unit = float(np.abs(spectra).max()) or 1.0  # keeps fourth powers within single precision
    spectra = spectra / unit
    correction = np.ones_like(spectra[0])

    for _ in range(iterations):
        corrected = np.fft.ifft2(correction * spectra)
        variance = np.sum(np.abs(corrected) ** 2, axis=0)
        gradient = np.sum(spectra.conj() * np.fft.fft2(variance * corrected), axis=0)
        correction = np.exp(1j * np.angle(gradient))

    confocal = unit * np.std(np.fft.ifft2(correction * spectra), axis=0, ddof=1)
    mtf = np.sqrt(np.sum(np.abs(spectra) ** 2, axis=0))
    mtf = mtf / (float(mtf.max()) or 1.0)
    image = np.abs(np.fft.ifft2(np.fft.fft2(confocal) * (1 + sigma) / (mtf + sigma)))
    return image, correction
