"""How deep the planes lie. One pupil gives all their PSFs, when defocus d · (k / radius)² is added to it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from napari_iclass.backends import complex_fft
from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import Rings, cpu, divide, energy, radius
from napari_iclass.core.imaging.phase_retrieval import SPECKLE_BAND, Fit, PhaseRetrieval
from napari_iclass.core.imaging.pupil import PIXEL_BUDGET, radius_from_mtf, small_psfs

DEFOCUS = np.arange(-40, 40.5)  # radians at the pupil's rim; a match is about 4 wide
STARTS = (2, 8)  # of the phase retrieval: the most for the largest and for small grids
MIN_MATCH = 0.55  # a wrong pupil gave 0.15 to 0.3, and a half-right one up to 0.5 with depths 10% too large


class Places(NamedTuple):
    depths: np.ndarray  # radians of defocus, up to an offset and a sign
    shifts: list[tuple[float, float]]  # pixels by which each plane's image must move, to be in register


def find_places(psfs: np.ndarray, mtf: np.ndarray, progress: Progress) -> Places | None:
    """From (plane, y, x) centred PSFs and the frames' centred MTF. None if no pupil gives them all.

    A wrong pupil can fit the PSF that it was retrieved from, but not the others, so they are its check.
    """
    if len(psfs) == 1:
        return Places(np.zeros(1), [(0, 0)])
    guess = radius_from_mtf(mtf)
    small, pitch = small_psfs(psfs, guess)
    starts = int(np.clip(PIXEL_BUDGET // small[0].size, *STARTS))
    for start in range(starts):
        retrieval = PhaseRetrieval(small[start % len(small)], guess * pitch, radius_is_known=False)
        tick = partial(progress, "Finding the depths", start, starts)
        matches, depths, offsets = _matched(retrieval.fit(np.random.default_rng(start), tick), small)
        if matches.min() >= MIN_MATCH:
            shifts = (offsets - offsets.mean(axis=0)) * pitch
            return Places(depths, [(float(y), float(x)) for y, x in shifts])
    return None


def _matched(fit: Fit, psfs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each PSF: its best correlation with the defocused pupil's, the defocus, and its (y, x) offset."""
    side = psfs.shape[1]
    rings, steps = Rings((side, side)), np.fft.fftfreq(side).astype(np.float32) / fit.radius
    bowl, pupil = np.square(steps[:, None]) + np.square(steps), complex_fft.forward(fit.field)
    share = radius((side, side)) / (2 * fit.radius)
    band = (share > SPECKLE_BAND[0]) & (share < SPECKLE_BAND[1])

    def speckle(psf: np.ndarray) -> np.ndarray:
        """The spectrum of its speckle alone, whitened, and with an autocorrelation that peaks at 1."""
        otf = cpu.rfft2(psf)
        otf = divide(otf * band, np.sqrt(rings.smoothed(energy(otf))))
        return divide(otf, (2 * energy(otf).sum()) ** 0.5 / side)

    measured = np.array([speckle(psf) for psf in psfs])

    def correlations(defocus: float) -> np.ndarray:
        model = energy(complex_fft.inverse(pupil * np.exp(1j * float(defocus) * bowl)))
        return cpu.irfft2(measured * speckle(model).conj(), (side, side))

    # Smooth in the defocus and the shift alike, so a parabola finds each peak between the samples.
    peaks = np.array([correlations(defocus).max(axis=(1, 2)) for defocus in DEFOCUS])
    depths = np.array([DEFOCUS[0] + _summit(curve) for curve in peaks.T])
    offsets = []
    for index, depth in enumerate(depths):
        picture = np.fft.fftshift(correlations(depth)[index])
        row, column = np.unravel_index(picture.argmax(), picture.shape)
        offsets.append((_summit(picture[:, column]), _summit(picture[row])))
    return peaks.max(axis=0), depths, np.array(offsets) - side // 2


def _summit(curve: np.ndarray) -> float:
    top = 1 + int(curve[1:-1].argmax())
    before, middle, after = curve[top - 1 : top + 2]
    return top + float(divide(after - before, 2 * abs(2 * middle - before - after)))
