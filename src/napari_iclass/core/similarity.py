"""Compare images that may be shifted against each other."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_iclass.errors import InputError

# Each pass searches ±10 steps around the best shift so far.
REFINEMENT_STEPS = (0.1, 0.01)


class Match(NamedTuple):
    """The peak normalised cross-correlation, and the (y, x) shift that lays the image on the reference."""

    correlation: float
    shift: tuple[float, float]


def register(image: ArrayLike, reference: ArrayLike) -> Match:
    """Find the circular shift, to 0.01 pixel, at which `image` best matches `reference`.

    `shift_image(image, match.shift)` lies over the reference. A flat image matches nothing: its
    correlation and shift are 0.
    """
    moving, fixed = _standardised(_as_image(image)), _standardised(_as_image(reference))
    if moving.shape != fixed.shape:
        raise InputError(
            f"The image has shape {moving.shape} and the reference {fixed.shape}; crop one to match."
        )
    if not (moving.any() and fixed.any()):
        return Match(0.0, (0.0, 0.0))
    cross = np.fft.fft2(fixed) * np.fft.fft2(moving).conj()
    rows, columns = cross.shape
    y, x = (float(i) for i in np.unravel_index(np.fft.ifft2(cross).real.argmax(), cross.shape))
    for step in REFINEMENT_STEPS:
        # Smallest offsets first, so that a tie leaves the shift as it is.
        offsets = step * np.array(sorted(range(-10, 11), key=abs))
        surface = (_phase_ramps(rows, y + offsets) @ cross @ _phase_ramps(columns, x + offsets).T).real
        surface = np.round(surface / cross.size, 12)
        i, j = np.unravel_index(surface.argmax(), surface.shape)
        y, x = y + float(offsets[i]), x + float(offsets[j])
    return Match(min(float(surface.max()), 1.0), (_signed(y, rows), _signed(x, columns)))


def shift_image(image: ArrayLike, shift: tuple[float, float]) -> np.ndarray:
    """Move an image circularly by (y, x) pixels with Fourier interpolation, as float32."""
    pixels = _as_image(image)
    if np.shape(shift) != (2,) or not np.isfinite(shift).all():
        raise InputError(f"The shift is {shift}; give two finite numbers, y and x.")
    along_y, along_x = (_phase_ramps(n, -np.array([s])) for n, s in zip(pixels.shape, shift, strict=True))
    return np.fft.ifft2(np.fft.fft2(pixels) * along_y.T * along_x).real.astype(np.float32)


def score(image: ArrayLike, truth: ArrayLike) -> float:
    """The peak normalised cross-correlation: 1 for the truth at any shift, gain and offset."""
    return register(image, truth).correlation


def _as_image(image: ArrayLike) -> np.ndarray:
    pixels = np.asarray(image)
    if pixels.ndim != 2 or pixels.size == 0 or pixels.dtype.kind not in "buif":
        raise InputError(f"Got {pixels.dtype} values of shape {pixels.shape}; give a real 2-D image.")
    if not np.isfinite(pixels).all():
        raise InputError("The image holds NaN or infinite values; replace them first.")
    return pixels.astype(np.float64)


def _standardised(pixels: np.ndarray) -> np.ndarray:
    """Zero mean and unit norm, or all zeros for a flat image."""
    extent = np.ptp(pixels)
    if extent == 0:
        return np.zeros_like(pixels)
    deviation = (pixels - pixels.mean()) / extent
    return deviation / np.linalg.norm(deviation)


def _phase_ramps(length: int, positions: np.ndarray) -> np.ndarray:
    """The (position, frequency) matrix that evaluates an inverse DFT between its samples."""
    ramps = np.exp(2j * np.pi * np.outer(positions, np.fft.fftfreq(length)))
    if length % 2 == 0:
        # The Nyquist term stands for both signs of its frequency.
        ramps[:, length // 2].imag = 0
    return ramps


def _signed(shift: float, length: int) -> float:
    return round(float((shift + length / 2) % length - length / 2), 2)
