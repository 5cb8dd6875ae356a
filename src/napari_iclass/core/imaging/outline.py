"""Where a PSF's light lies in a picture of it, and whether it overfills that picture. All on the host."""

import numpy as np
from numpy.polynomial.legendre import legvander

from napari_iclass.backends.base import Shape
from napari_iclass.core.grid import TINY, blurred, circular_mean, distances, divide, radius
from napari_iclass.errors import InputError

DEGREE = 6  # of the polynomial that stands for a smooth background; 3 left too much of a wide halo
OVERFILLING = 0.2  # of the picture within the halo; on simulated films either treatment did as well there
EMPTY_SHARE = 0.3  # of a picture that holds the whole halo is taken to show only noise
DARK_RIM = 0.1  # of the mean light; a Gaussian halo then has under 3% of its light outside the picture
NOISE_MARGIN = 1.5  # the PSF counts where its power is this many times that of the noise


def without_background(image: np.ndarray) -> np.ndarray:
    """Less the polynomial that fits it best."""
    rows, columns = (
        np.linalg.qr(legvander(np.linspace(-1, 1, side), min(DEGREE, side // 4)))[0].astype(np.float32)
        for side in image.shape
    )
    return image - rows @ (rows.T @ image @ columns) @ columns.T


def centre_of(mass: np.ndarray) -> tuple[int, int]:
    """The (y, x) pixel at its `circular_mean`."""
    y, x = (round(share * side) for share, side in zip(circular_mean(mass), mass.shape, strict=True))
    return y, x


class Outline:
    """The halo's `centre` pixel, its `width` in pixels at half its height, and whether it `overfills`."""

    def __init__(self, psf: np.ndarray) -> None:
        detail = without_background(psf)
        squares = np.square(divide(detail, np.abs(detail).max()))
        power = blurred(squares, min(psf.shape) / 16)
        self.overfills = bool(np.mean(power >= power.max() / 4) > OVERFILLING)
        self.centre = centre_of(power * power)
        distance = np.roll(distances(psf.shape), self.centre, (0, 1))
        self.far = distance >= np.quantile(distance, 1 - EMPTY_SHARE)
        excess = squares - (0 if self.overfills else squares[self.far].mean())
        within = np.cumsum(np.bincount(distance.round().astype(int).ravel(), excess.ravel()))
        # For a Gaussian halo, from the radius that holds half of its squares.
        self.width = 2.83 * max(int(np.argmax(within >= within[-1] / 2)), 1)


def cleared(picture: np.ndarray, outline: Outline) -> np.ndarray:
    """A picture of a PSF, without the dark level and the noise that surround the halo."""
    if outline.overfills:
        return picture
    light = picture - np.median(picture[outline.far])
    power = np.maximum(blurred(np.square(divide(light, light.max())), max(outline.width / 6, 2)), 1e-9)
    return light * np.clip(1 - NOISE_MARGIN * np.median(power[outline.far]) / power, 0, 1)


def psf_of_picture(picture: np.ndarray) -> tuple[np.ndarray, bool]:
    """The centred PSF, with a sum of 1, in a camera's picture of a point; and whether it overfills that."""
    if not np.ptp(picture):
        raise InputError("The PSF's picture is blank. Record one bright point behind the scatterer.")
    outline = Outline(picture)
    if outline.overfills:
        psf = picture - np.quantile(picture, 0.01)  # the darkest of its speckle
    else:
        shift = np.array(picture.shape) // 2 - outline.centre
        psf = np.roll(cleared(picture, outline), shift, (0, 1))
    # A wide halo is known whole, smooth part and all, if the picture's rim is dark.
    rim = np.concatenate([psf[[0, -1]], psf[:, [0, -1]]], axis=None)
    overfills = outline.overfills and bool(rim.mean() > DARK_RIM * psf.mean())
    return divide(psf, abs(psf.sum())).astype(np.float32), overfills


def otf_band(power: np.ndarray, shape: Shape) -> float:
    """The cutoff in cycles per pixel of an OTF with this power. A pupil's mean frequency is half of it."""
    frequency = radius(shape)
    power = np.maximum(power - NOISE_MARGIN * power[frequency > 0.5].mean(), 0)
    weight = np.minimum(power, np.quantile(power, 0.99)) * frequency  # so that the halo's peak does not count
    return 2 * float(np.average(frequency, weights=weight + TINY))


def laid_out(psf: np.ndarray, shape: Shape) -> np.ndarray:
    """A centred PSF, cut or padded to `shape`, with its centre moved to pixel (0, 0)."""
    kept = np.minimum(psf.shape, shape)
    top, left = np.array(psf.shape) // 2 - kept // 2
    result = np.zeros(shape, np.float32)
    result[: kept[0], : kept[1]] = psf[top : top + kept[0], left : left + kept[1]]
    return np.roll(result, -(kept // 2), (0, 1))
