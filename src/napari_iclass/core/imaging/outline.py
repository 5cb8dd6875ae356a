"""Where a PSF's light lies in a picture of it, and whether it overfills that picture. All on the host."""

import numpy as np
from numpy.polynomial.legendre import legvander

from napari_iclass.backends.base import Shape
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import energy, gaussian_filter, radius
from napari_iclass.core.rings import Rings
from napari_iclass.core.spectra.edges import FrameTransform
from napari_iclass.errors import InputError

DEGREE = 6  # of the polynomial that stands for a smooth background; 3 left too much of a wide halo
WIDTH_STEPS = 6  # each takes the width about 60% of the way from the picture's to the halo's
OVERFILLING = 0.45  # of the picture's side; on simulated films either treatment did as well at this width
EMPTY_SHARE = 0.3  # of a picture that holds the whole halo is taken to show only noise
MIN_BINS = 300  # frequencies, which measure a match to about 0.06
NOISE_MARGIN = 1.5  # the PSF counts where its power is this many times that of the noise


def blurred(image: np.ndarray, width: float) -> np.ndarray:
    cpu = CpuBackend()
    return cpu.irfft2(cpu.rfft2(image) * gaussian_filter(image.shape, width), image.shape)


def without_background(image: np.ndarray) -> np.ndarray:
    """Less the polynomial that fits it best."""
    rows, columns = (
        np.linalg.qr(legvander(np.linspace(-1, 1, side), min(DEGREE, side // 4)))[0].astype(np.float32)
        for side in image.shape
    )
    return image - rows @ (rows.T @ image @ columns) @ columns.T


def centre_of(mass: np.ndarray) -> tuple[int, int]:
    """The (y, x) pixel at its circular mean, which ignores both the wrap at the edges and an even floor."""
    y, x = (
        round(-np.angle(np.fft.rfft(mass.sum(axis=1 - axis, dtype=float))[1]) / (2 * np.pi) * side)
        for axis, side in enumerate(mass.shape)
    )
    return y, x


class Outline:
    """`power` is the PSF's local mean square, and `width` its diameter in pixels at half its amplitude."""

    def __init__(self, psf: np.ndarray) -> None:
        detail = without_background(psf)
        squares = np.square(divide(detail, np.abs(detail).max()))
        self.width = min(psf.shape) / 2
        for _ in range(WIDTH_STEPS):
            self.power = np.maximum(blurred(squares, max(self.width / 8, 1.5)), 1e-9)
            self.width = float(np.sqrt(4 / np.pi * np.sum(self.power >= self.power.max() / 4)))
        self.overfills = self.width > OVERFILLING * np.sqrt(psf.size)


def cleared(picture: np.ndarray, outline: Outline) -> np.ndarray:
    """A picture of a PSF, without the dark level and the noise that surround the halo."""
    if outline.overfills:
        return picture
    light = picture - np.median(picture[outline.power <= np.quantile(outline.power, EMPTY_SHARE)])
    power = np.maximum(blurred(np.square(divide(light, light.max())), max(outline.width / 6, 2)), 1e-9)
    return light * np.clip(1 - NOISE_MARGIN * np.quantile(power, EMPTY_SHARE) / power, 0, 1)


def psf_of_picture(picture: np.ndarray) -> np.ndarray:
    """The centred PSF, with a sum of 1, in a camera's picture of a point."""
    if not np.ptp(picture):
        raise InputError("The PSF's picture is blank. Record one bright point behind the scatterer.")
    outline = Outline(picture)
    if outline.overfills:
        psf = picture - np.quantile(picture, 0.01)  # the darkest of its speckle
    else:
        shift = np.array(picture.shape) // 2 - centre_of(np.square(outline.power))
        psf = np.roll(cleared(picture, outline), shift, (0, 1))
    return divide(psf, abs(psf.sum())).astype(np.float32)


def laid_out(psf: np.ndarray, shape: Shape) -> np.ndarray:
    """A centred PSF, cut or padded to `shape`, with its centre moved to pixel (0, 0)."""
    kept = np.minimum(psf.shape, shape)
    top, left = np.array(psf.shape) // 2 - kept // 2
    result = np.zeros(shape, np.float32)
    result[: kept[0], : kept[1]] = psf[top : top + kept[0], left : left + kept[1]]
    return np.roll(result, -(kept // 2), (0, 1))


def ripple_match(psf: np.ndarray, frame: np.ndarray) -> float:
    """Near 1 if the frame was made with this PSF, and near 0 if not. NaN if it is too dim to tell.

    Whatever the sample, a frame's power is low where the OTF's is. This is the slope of the one's ripple
    against the other's, over the frequencies that hold light.
    """
    shape, rings = frame.shape, Rings(frame.shape)
    transform = FrameTransform(shape, shape, "smooth", 0)
    seen, known = (
        energy(transform(without_background(divide(image, np.abs(image).max()))))
        for image in (frame, np.fft.fftshift(laid_out(psf, shape)))
    )
    level, own = rings.smoothed(seen), rings.smoothed(known)
    noise = float(rings.mean(seen)[-4:].mean())
    lit = (level > 4 * noise) & (own > 0.02 * np.median(own[radius(shape) < 0.15])) & (radius(shape) > 0.03)
    if lit.sum() < MIN_BINS:
        return np.nan
    ripple, expected = (np.sqrt(power[lit] / smooth[lit]) for power, smooth in ((seen, level), (known, own)))
    covariance = np.cov(ripple / ripple.mean(), expected / expected.mean())
    return float(divide(covariance[0, 1], covariance[1, 1]))
