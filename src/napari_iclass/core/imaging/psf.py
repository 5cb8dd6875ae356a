"""The PSF that a correction stands for: its position and sign, which the frames leave open, and its noise."""

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.grid import blurred, circular_mean, distances, divide, gaussian_filter, moved, regrid
from napari_iclass.core.spectra.whitening import Whitening

FAR = 0.45  # of the shorter side: from there on the estimate is taken to be noise
FLOOR_MARGIN = 1.5  # speckle of the PSF counts where its energy is this many times that of the noise
MAX_FLOOR = 0.1  # of the speckle's peak strength; more than this far out is a halo that overfills the camera
GRAIN = 2.5  # pixels at full bandwidth, above which the PSF's speckle ends and its envelope begins


def locate_psf(backend: Backend, otf: DeviceArray, shape: Shape) -> tuple[tuple[float, float], float]:
    """The PSF's centre of mass, as a share of the field from its corner, and its sign."""
    xp = backend.xp
    psf = backend.irfft2(otf, shape)
    psf *= divide(1, xp.abs(psf).max())
    energy = psf * psf
    sign = -1.0 if float(xp.sum(energy * psf)) < 0 else 1.0
    mass = xp.maximum(psf * sign - float(energy.mean()) ** 0.5, 0)
    return circular_mean(mass, backend), sign


def centring_shift(
    backend: Backend, correction: DeviceArray, amplitude: DeviceArray, working: Shape, shape: Shape
) -> tuple[tuple[float, float], float]:
    """The shift that centres the PSF, in working pixels but whole ones of `shape`, and the PSF's sign."""
    (y, x), sign = locate_psf(backend, correction.conj() * amplitude, working)
    return (round(y * shape[0]) * working[0] / shape[0], round(x * shape[1]) * working[1] / shape[1]), sign


def centred(
    backend: Backend, correction: DeviceArray, amplitude: DeviceArray, working: Shape, shape: Shape
) -> tuple[DeviceArray, tuple[float, float]]:
    """A working correction on the output grid, with its PSF centred; and the shift that this took."""
    shift, sign = centring_shift(backend, correction, amplitude, working, shape)
    result = regrid(backend.xp, moved(backend, correction, working, shift) * sign, working, shape)
    result += result == 0  # frequencies outside the band or the working grid stay as they are
    return result, shift


def resolution_pixels(whitening: Whitening) -> float:
    """How many pixels stand for one of a camera that samples the signal just finely enough."""
    return max(1.0, 0.44 / whitening.cutoff)


def clean_psf(backend: Backend, otf: DeviceArray, shape: Shape, whitening: Whitening) -> DeviceArray:
    """From the spectrum of a PSF centred on pixel (0, 0): that PSF, with a sum of 1."""
    xp, halo = backend.xp, whitening.halo
    stride = max(1, min(shape) // 128)
    far = (distances(shape) >= min(FAR * min(shape), min(shape) // 2))[::stride, ::stride]

    def floor(image: DeviceArray) -> float:
        return float(np.median(backend.to_host(image[::stride, ::stride])[far]))

    psf, width = backend.irfft2(otf, shape), max(2.0, halo / 5)
    envelope, coarse = (
        backend.irfft2(otf * backend.to_device(gaussian_filter(shape, blur)), shape)
        for blur in (width, GRAIN * resolution_pixels(whitening))
    )
    speckle = psf - coarse
    speckle *= divide(1, xp.abs(speckle).max())
    strength = xp.maximum(blurred(speckle * speckle, width, backend), 1e-9)
    noise = min(floor(strength), MAX_FLOOR * float(strength.max()))
    trust = xp.clip(1 - FLOOR_MARGIN * noise / strength, 0, 1)
    # The envelope's own noise is smooth and cannot be told from it, so it is kept only around the speckle.
    near = xp.clip(2.5 * blurred((trust > 0).astype("float32"), halo / 3, backend) - 0.25, 0, 1)
    cleaned = xp.maximum(envelope - floor(psf), 0) * near + (psf - envelope) * trust
    total = float(cleaned.sum())
    return cleaned * (1 / total) if total > 1e-3 * float(xp.abs(cleaned).sum()) else cleaned
