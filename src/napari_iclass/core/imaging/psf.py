"""The scattered PSF, cleared of the noise that surrounds its estimate."""

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import distances, gaussian_filter
from napari_iclass.core.spectra.whitening import Whitening

FAR = 0.45  # of the shorter side: from there on the estimate is taken to be noise
FLOOR_MARGIN = 1.5  # speckle of the PSF counts where its energy is this many times that of the noise
MAX_FLOOR = 0.1  # of the speckle's peak strength; more than this far out is a halo that overfills the camera
GRAIN = 2.5  # pixels at full bandwidth, above which the PSF's speckle ends and its envelope begins


def resolution_pixels(whitening: Whitening) -> float:
    """How many pixels stand for one of a camera that samples the signal just finely enough."""
    return max(1.0, 0.44 / (whitening.band or 0.5))


def clean_psf(backend: Backend, otf: DeviceArray, shape: Shape, whitening: Whitening) -> DeviceArray:
    """From the spectrum of a PSF centred on pixel (0, 0): that PSF, with a sum of 1."""
    xp, halo = backend.xp, whitening.halo
    stride = max(1, min(shape) // 128)
    far = (distances(shape) >= min(FAR * min(shape), min(shape) // 2))[::stride, ::stride]

    def floor(image: DeviceArray) -> float:
        return float(np.median(backend.to_host(image[::stride, ::stride])[far]))

    def blurred(spectrum: DeviceArray, width: float) -> DeviceArray:
        return backend.irfft2(spectrum * backend.to_device(gaussian_filter(shape, width)), shape)

    psf, width = backend.irfft2(otf, shape), max(2.0, halo / 5)
    envelope, speckle = blurred(otf, width), psf - blurred(otf, GRAIN * resolution_pixels(whitening))
    speckle *= divide(1, xp.abs(speckle).max())
    strength = xp.maximum(blurred(backend.rfft2(speckle * speckle), width), 1e-9)
    noise = min(floor(strength), MAX_FLOOR * float(strength.max()))
    trust = xp.clip(1 - FLOOR_MARGIN * noise / strength, 0, 1)
    # The envelope's own noise is smooth and cannot be told from it, so it is kept only around the speckle.
    near = xp.clip(2.5 * blurred(backend.rfft2((trust > 0).astype("float32")), halo / 3) - 0.25, 0, 1)
    cleaned = xp.maximum(envelope - floor(psf), 0) * near + (psf - envelope) * trust
    total = float(cleaned.sum())
    return cleaned * (1 / total) if total > 1e-3 * float(xp.abs(cleaned).sum()) else cleaned
