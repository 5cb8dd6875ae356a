"""Scattering layers: their PSFs, and the image that they form on the camera."""

import itertools
import math
from functools import partial

import numpy as np
from scipy import ndimage

from napari_iclass.backends.fft import fast_length
from napari_iclass.simulation.scene import Scene
from napari_iclass.simulation.speckle import complex_noise, pupil_mask


def scattered_psf(
    halo: float, pupil: float, rng: np.random.Generator, *, defocus: float = 0, deepest: float = 0
) -> np.ndarray:
    """|FT of a pupil with a random phase screen|²: square, of odd size, centred, with a sum of 1.

    `defocus` is in radians at the pupil's rim. The array has room for a defocus of `deepest`, so that
    all planes of a sample draw the same screen.
    """
    reach = math.ceil(4 * halo + (6 + deepest / math.pi) / pupil)
    size = fast_length(2 * reach + 1, real=True)
    offsets = np.fft.fftfreq(size, 1 / size).astype(np.float32)
    radius = np.hypot(offsets[:, None], offsets)
    screen = pupil_mask((size, size), pupil).astype(np.complex64)
    if halo > 0:
        # Keeping only the phase of a Gaussian spot's spectrum gives a lossless screen with no
        # ballistic peak, whose PSF has nearly the same envelope as the spot.
        envelope = np.exp(-0.5 * (radius / max(halo, 0.01)) ** 2)
        spot = complex_noise(size * size, rng).reshape(size, size) * envelope
        screen *= np.exp(1j * np.angle(np.fft.fft2(spot)))
    if defocus:
        screen *= np.exp(1j * defocus * (radius / (size * pupil)) ** 2)
    # A hard cut of the tails would put power beyond the OTF's limit.
    taper = np.sin(np.pi / 2 * np.clip(4 * (1 - radius / reach), 0, 1)) ** 2
    psf = np.fft.fftshift(np.abs(np.fft.ifft2(screen, norm="ortho")) ** 2 * taper)
    psf = centred(psf, (2 * reach + 1, 2 * reach + 1))
    return psf / psf.sum()


def centred(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Crop or pad with zeros to `shape`, keeping the centre pixel at `shape // 2`."""
    result = np.zeros(shape, image.dtype)
    common = np.minimum(image.shape, shape)

    def middle(array: np.ndarray) -> np.ndarray:
        top, left = np.array(array.shape) // 2 - common // 2
        return array[top : top + common[0], left : left + common[1]]

    middle(result)[:] = middle(image)
    return result


class Scatterer:
    """One state of a scene's scattering layer, with a PSF for each isoplanatic patch."""

    def __init__(self, scene: Scene, state: int = 0, travel: int = 0, defocus: float = 0) -> None:
        """`travel` is the largest shift, in pixels, that `image` will be asked for."""
        self._scene, self._shape = scene, scene.shape
        self._row_weights = _patch_weights(scene.shape[0], scene.patches, scene.margins[0])
        self._column_weights = _patch_weights(scene.shape[1], scene.patches, scene.margins[1])
        deepest = max(map(abs, scene.depths), default=0)
        draw_psf = partial(scattered_psf, scene.halo_radius, scene.pupil, defocus=defocus, deepest=deepest)
        self._psfs = {
            patch: draw_psf(scene.random("scatterer", state, *patch))
            for patch in itertools.product(range(scene.patches), repeat=2)
        }
        # Padding by the PSF's reach makes the convolution linear. No ray crosses more than the field.
        reach = len(self._psfs[0, 0]) // 2
        rows, columns = (fast_length(n + min(reach, n) + travel, real=True) for n in scene.sample_shape)
        self._padded = rows, columns
        self._otfs = {
            patch: np.fft.rfft2(np.fft.ifftshift(centred(psf, self._padded)))
            for patch, psf in self._psfs.items()
        }

    def psf_at(self, row: int, column: int) -> np.ndarray:
        """The PSF of a point of the object, centred in an array of the frame's shape."""
        psf = np.zeros(self._shape, np.float32)
        row, column = row + self._scene.margins[0], column + self._scene.margins[1]
        for (i, j), patch_psf in self._psfs.items():
            weight = self._row_weights[i, row] * self._column_weights[j, column]
            psf += weight * centred(patch_psf, self._shape)
        return psf

    def image(self, emission: np.ndarray, shift: tuple[float, float] = (0, 0)) -> np.ndarray:
        """The light that reaches the camera, moved by `shift`; what spills past its edge is lost."""
        spectrum = np.zeros_like(self._otfs[0, 0])
        for (i, j), otf in self._otfs.items():
            share = emission * self._row_weights[i, :, None] * self._column_weights[j]
            spectrum += otf * np.fft.rfft2(share, self._padded, norm="ortho")
        if any(shift):
            spectrum = ndimage.fourier_shift(spectrum, shift, self._padded[1])
        light = np.fft.irfft2(spectrum, self._padded, norm="ortho")
        return np.maximum(self._scene.in_view(light), 0)


def _patch_weights(length: int, patches: int, margin: int) -> np.ndarray:
    """(patch, pixel) weights that sum to 1 and cross-fade from one patch's centre to the next."""
    position = np.clip((np.arange(-margin, length + margin) + 0.5) * patches / length - 0.5, 0, patches - 1)
    distance = np.minimum(np.abs(position - np.arange(patches)[:, None]), 1)
    return (np.cos(np.pi / 2 * distance) ** 2).astype(np.float32)
