"""One iteration of each method. Both climb towards the correction that makes the confocal image sharpest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.core.grid import (
    TINY,
    divide,
    energy,
    filtered,
    gaussian_filter,
    half_shape,
    radius,
    regrid,
    unit,
)
from napari_iclass.core.solve.matrix import ReflectionMatrix

MOMENTUM = 0.8
SATURATION = 1.5  # the weight is half its most at this many times the mean power
# Or at this share of the power where the light is. At 0.4, a small dense object came to rest half focused.
SPARSE_SATURATION = 1.0
FEW_FRAMES = 8  # with fewer, chance flares are taller, so it saturates sooner in proportion
OVERSTEP = 0.95  # share of the local mean weight, which only holds the correction still, that is removed
SURROUND = 12  # working pixels over which that mean is taken
# The power is too grainy to use as it is. Blurred more, it lets fine detail lock in out of register.
SMOOTHING = 1.1  # working pixels
# The PSF is sought within the first number of halos, plus the second for each frame.
SUPPORT = 1.6, 0.1  # at 1.2 its tails were lost; 1.5 and 2 did equally well
SEARCH_SUPPORT = 1.0, 0.02  # until the fit locks in; a halo of half the field never did with a wider one
# As shares of the field. A dense sample locks in only if a wide halo's core is sought first, while a small
# one locks in sooner with all of a halo that is flat across the field.
WIDEST_SEARCH, FLAT_HALO = 0.22, 0.5
MIN_SUPPORT = 0.06  # of the field, in case the halo was measured too small


class Guess(NamedTuple):
    """What an iteration starts from, on the working grid and on the device."""

    correction: DeviceArray
    previous: DeviceArray  # the correction before it, for the momentum
    support: tuple[DeviceArray, ...] = ()  # a column and a row that faded the PSF out

    def halted(self) -> "Guess":
        return self._replace(previous=self.correction)


@dataclass(frozen=True)
class Iterate:
    """One iteration's outcome. The solvers keep no state, so an iteration that fails can be repeated."""

    tried: DeviceArray  # the correction that `power` was measured with
    power: DeviceArray  # Σ corrected frames²
    guess: Guess  # for the next
    change: float  # rms over the band, in radians
    halves: tuple[DeviceArray, ...] = ()  # after a single pass: `power` for each half of the frames


class ClassicSolver:
    """The paper's iteration, as in `textbook.iclass`, on half spectra."""

    def __init__(self, matrix: ReflectionMatrix, shape: Shape) -> None:
        spectra = matrix.spectra
        self.sweeps, self._shape, self._signal = matrix.sweeps, shape, _signal_shares(matrix, shape)
        # Frames of unit variance keep fourth powers within float32, whatever the camera's range.
        variance = float(spectra.power.mean(dtype=np.float64)) / (spectra.shape[0] * spectra.shape[1])
        self._gain = max(variance, TINY) ** -0.5
        flat = matrix.backend.xp.ones(half_shape(shape), "complex64")
        self.first_guess = Guess(flat, previous=flat)

    def iterate(self, guess: Guess, frames: range) -> Iterate:
        tried = guess.correction
        power = self.sweeps.power(tried * self._gain, self._shape, frames, keep=True)
        gradient = self.sweeps.gradient(tried * self._gain, divide(power, power.max()), frames)
        correction = unit(self.sweeps.backend.xp, gradient, fallback=tried)
        change = float((energy(correction - tried) * self._signal).sum()) ** 0.5
        return Iterate(tried, power, Guess(correction, previous=tried), change)


class RobustSolver:
    """Whitened spectra, a compact PSF, momentum, and a weight that saturates so that no pixel can win."""

    def __init__(
        self,
        matrix: ReflectionMatrix,
        shape: Shape,
        width: float = 1,
        sparse_saturation: float = SPARSE_SATURATION,
        widest_search: float = WIDEST_SEARCH,
    ) -> None:
        """It works on a grid of `shape`. `width` scales the PSF's support."""
        backend, field, whitening = matrix.backend, matrix.shape, matrix.whitening
        self.sweeps, self._shape, self._signal = matrix.sweeps, shape, _signal_shares(matrix, shape)
        self._backend, self._field, self._sparse_saturation = backend, field, sparse_saturation
        self.whitening = backend.to_device(regrid(np, whitening.gain, field, shape))
        self._smoothing = backend.to_device(gaussian_filter(shape, SMOOTHING))
        self._sharpening = backend.to_device(1 - OVERSTEP * gaussian_filter(shape, SURROUND))
        # Beyond the band only noise would set the correction, so it stays 0 there, for "unknown".
        band = (radius(field) <= whitening.cutoff).astype(np.float32)
        self._band = backend.to_device(regrid(np, band, field, shape))
        self._halo = self._search_halo = width * whitening.halo
        if whitening.halo < FLAT_HALO * max(field):
            self._search_halo = width * min(whitening.halo, widest_search * max(field))
        rows, columns = (np.exp(2j * np.pi * np.arange(side) / side).astype(np.complex64) for side in shape)
        self._circles = backend.to_device(rows[:, None]), backend.to_device(columns[None])

    def first_guess(self, start: np.ndarray | None = None) -> Guess:
        """No correction, or a centred one on the spectra's own grid."""
        if start is None:
            return Guess(flat := self._band.astype("complex64"), previous=flat)
        correction = self._backend.to_device(regrid(np, start, self._field, self._shape)) * self._band
        return Guess(correction, previous=correction)

    def iterate(
        self, guess: Guess, frames: range, searching: bool = True, earlier_power: DeviceArray | None = None
    ) -> Iterate:
        """One iteration over `frames`. With A a frame's half spectrum and c the correction:

            a        = irfft2(c · whitening · A)                      each corrected frame
            power    = Σ a²                                           over the frames
            gradient = Σ conj(A) · rfft2(weight(power) · a)
            c        = unit(rfft2(support · irfft2(gradient)))

        The support is narrow while `searching` for a lock. Weighted by an `earlier_power`, the frames take
        one pass in place of two.
        """
        sweeps, xp, count = self.sweeps, self._backend.xp, len(frames)
        ahead = guess.correction * (1 + MOMENTUM) - guess.previous * MOMENTUM
        tried = unit(xp, ahead, fallback=guess.correction)
        gain = tried * self.whitening
        halves: tuple[DeviceArray, ...] = ()
        if earlier_power is None:
            power = sweeps.power(gain, self._shape, frames, keep=True)
            gradient = sweeps.gradient(gain, self._weight(power, count), frames)
        else:
            weight = self._weight(earlier_power, count)
            first = sweeps.power_and_gradient(gain, weight, frames[: count // 2])
            second = sweeps.power_and_gradient(gain, weight, frames[count // 2 :])
            halves, power, gradient = (first[0], second[0]), first[0] + second[0], first[1] + second[1]
        gradient, support = self._confined(gradient, guess.support, self._reach(count, searching))
        correction = unit(xp, gradient * self._band, fallback=tried)
        change = float((energy(correction - guess.correction) * self._signal).sum()) ** 0.5
        return Iterate(tried, power, Guess(correction, guess.correction, support), change, halves)

    def _weight(self, power: DeviceArray, count: int) -> DeviceArray:
        """w − `OVERSTEP` · its local mean, with w = p / (p + level) and p the blurred, relative power."""
        xp = self._backend.xp
        smooth = xp.maximum(filtered(power, self._smoothing, self._backend), 0)
        smooth *= divide(1, smooth.mean())
        level = xp.maximum(self._sparse_saturation * (smooth * smooth).mean(), SATURATION)
        weight = smooth / (smooth + level * min(count / FEW_FRAMES, 1))
        return filtered(weight, self._sharpening, self._backend)

    def _reach(self, count: int, searching: bool) -> float:
        """The support's radius, in the field's pixels."""
        halo, (least, per_frame) = (self._search_halo, SEARCH_SUPPORT) if searching else (self._halo, SUPPORT)
        return max(halo * (least + per_frame * count), MIN_SUPPORT * min(self._field))

    def _confined(
        self, gradient: DeviceArray, earlier: tuple[DeviceArray, ...], reach: float
    ) -> tuple[DeviceArray, tuple[DeviceArray, ...]]:
        """The PSF, irfft2(gradient), times exp(−(distance / reach)⁴) along each axis; and those two factors.

        The PSF is compact, so what lies far from its centre is noise. The support follows that centre from
        its `earlier` place.
        """
        backend, xp = self._backend, self._backend.xp
        if reach > 0.75 * max(self._field):
            return gradient, ()
        psf = backend.irfft2(gradient, self._shape)
        mass = xp.square(divide(psf, xp.abs(psf).max()))
        support = []
        for axis, (circle, side) in enumerate(zip(self._circles, self._field, strict=True)):
            # A circular mean, since the PSF wraps around the edges. It starts at the corner.
            if earlier:
                profile = mass.sum(axis=1 - axis, keepdims=True) * earlier[axis]
                circle = circle * xp.sum(profile * circle).conj()
            distance = xp.square(xp.angle(circle) * (side / (2 * np.pi * reach)))
            support.append(xp.exp(-xp.minimum(distance * distance, 15)))
            psf *= support[-1]
        return backend.rfft2(psf), tuple(support)


def _signal_shares(matrix: ReflectionMatrix, shape: Shape) -> DeviceArray:
    """The weight of each frequency when the correction's change is measured."""
    signal = regrid(np, matrix.whitening.signal, matrix.shape, shape)
    return matrix.backend.to_device(divide(signal, float(signal.sum())))
