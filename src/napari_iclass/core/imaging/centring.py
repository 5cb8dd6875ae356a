"""Fixing what the frames leave open: the position and the sign of the PSF."""

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import regrid, shift_ramps


def locate_psf(backend: Backend, otf: DeviceArray, shape: Shape) -> tuple[tuple[float, float], float]:
    """The PSF's centre of mass, as a share of the field from its corner, and its sign."""
    xp = backend.xp
    psf = backend.irfft2(otf, shape)
    psf *= divide(1, xp.abs(psf).max())
    energy = psf * psf
    sign = -1.0 if float(xp.sum(energy * psf)) < 0 else 1.0
    mass = xp.maximum(psf * sign - float(energy.mean()) ** 0.5, 0)
    # A circular mean ignores both the wrap at the edges and an even floor of noise.
    profiles = (backend.to_host(mass.sum(axis=axis)) for axis in (1, 0))
    y, x = (float(np.angle(np.fft.rfft(profile)[1]) / (-2 * np.pi)) for profile in profiles)
    return (y, x), sign


def centring_shift(
    backend: Backend, correction: DeviceArray, amplitude: DeviceArray, working: Shape, shape: Shape
) -> tuple[tuple[float, float], float]:
    """The shift that centres the PSF, in working pixels but whole ones of `shape`, and the PSF's sign."""
    (y, x), sign = locate_psf(backend, correction.conj() * amplitude, working)
    return (round(y * shape[0]) * working[0] / shape[0], round(x * shape[1]) * working[1] / shape[1]), sign


def moved(backend: Backend, spectrum: DeviceArray, shape: Shape, shift: tuple[float, float]) -> DeviceArray:
    rows, columns = (backend.to_device(ramp) for ramp in shift_ramps(shape, shift))
    return spectrum * rows * columns


def centred(
    backend: Backend, correction: DeviceArray, amplitude: DeviceArray, working: Shape, shape: Shape
) -> tuple[DeviceArray, tuple[float, float]]:
    """A working correction on the output grid, with its PSF centred; and the shift that this took."""
    shift, sign = centring_shift(backend, correction, amplitude, working, shape)
    result = regrid(backend.xp, moved(backend, correction, working, shift) * sign, working, shape)
    result += result == 0  # frequencies outside the band or the working grid stay as they are
    return result, shift
