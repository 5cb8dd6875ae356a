"""One iteration of each method. Both climb towards the correction that makes the confocal image sharpest."""

from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.core.grid import TINY, divide, gaussian_filter, half_shape, radius, regrid, unit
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


@dataclass(frozen=True)
class Iterate:
    """One iteration's outcome, on the working grid and on the device."""

    tried: DeviceArray  # the correction that `power` was measured with
    power: DeviceArray  # Σ corrected frames²
    correction: DeviceArray
    change: float  # rms over the band, in radians
    support: tuple[DeviceArray, ...] = ()  # a column and a row that fade the PSF out
    halves: tuple[DeviceArray, ...] = ()  # after a single pass: `power` for each half of the frames


class ClassicSolver:
    """The paper's iteration, which maximises Σ power². With A a frame's half spectrum and c the correction:

    a     = irfft2(c · gain · A)                      each corrected frame, (y, x)
    power = Σ a²                                      over the frames
    c     = unit(Σ conj(A) · rfft2(weight · a))       where weight = power
    """

    def __init__(self, matrix: ReflectionMatrix, shape: Shape) -> None:
        backend, spectra = matrix.backend, matrix.spectra
        self.sweeps, self.shape, self._xp = matrix.sweeps, shape, backend.xp
        signal = regrid(np, matrix.whitening.signal, spectra.shape, shape)
        self._change_weights = backend.to_device(divide(signal, float(signal.sum())))
        self.correction = self._xp.ones(half_shape(shape), "complex64")
        # Frames of unit variance keep fourth powers within float32, whatever the camera's range.
        variance = float(spectra.power.mean(dtype=np.float64)) / (spectra.shape[0] * spectra.shape[1])
        self.gain: DeviceArray | float = max(variance, TINY) ** -0.5

    def advance(self, frames: range, earlier: DeviceArray | None = None) -> Iterate:
        """Iterate once over `frames`. Nothing changes until `accept`, so a failure can be retried.

        Weighted by an `earlier` power, it takes one pass over the frames in place of two.
        """
        xp, tried = self._xp, self._starting_point()
        gain = tried * self.gain
        halves: tuple[DeviceArray, ...] = ()
        if earlier is None:
            power = self.sweeps.power(gain, self.shape, frames, keep=True)
            pull = self.sweeps.gradient(gain, self._weight(power, len(frames)), frames)
        else:
            weight, middle = self._weight(earlier, len(frames)), len(frames) // 2
            parts = frames[:middle], frames[middle:]
            passes = (self.sweeps.power_and_gradient(gain, weight, part) for part in parts)
            halves, pulls = zip(*passes, strict=True)
            power, pull = halves[0] + halves[1], pulls[0] + pulls[1]
        pull, support = self._confined(pull, len(frames))
        correction = unit(xp, pull, tried)
        moved = xp.square(xp.abs(correction - self.correction))
        change = float(xp.sum(moved * self._change_weights)) ** 0.5
        return Iterate(tried, power, correction, change, support=support, halves=halves)

    def accept(self, iterate: Iterate) -> None:
        self.correction = iterate.correction

    def _starting_point(self) -> DeviceArray:
        return self.correction

    def _confined(self, pull: DeviceArray, count: int) -> tuple[DeviceArray, tuple[DeviceArray, ...]]:
        return pull, ()

    def _weight(self, power: DeviceArray, count: int) -> DeviceArray:
        return divide(power, power.max())


class RobustSolver(ClassicSolver):
    """Whitened spectra, a compact PSF, momentum, and a weight that saturates so that no pixel can win."""

    sparse_saturation, widest_search = SPARSE_SATURATION, WIDEST_SEARCH

    def __init__(
        self, matrix: ReflectionMatrix, shape: Shape, start: np.ndarray | None = None, width: float = 1
    ) -> None:
        """`start` is a centred correction on the spectra's own grid. `width` scales the PSF's support."""
        super().__init__(matrix, shape)
        backend, field, whitening = matrix.backend, matrix.shape, matrix.whitening
        self.gain = backend.to_device(regrid(np, whitening.gain, field, shape))
        self._smoothing = backend.to_device(gaussian_filter(shape, SMOOTHING))
        self._sharpening = backend.to_device(1 - OVERSTEP * gaussian_filter(shape, SURROUND))
        # Beyond the band only noise would set the correction, so it stays 0 there, for "unknown".
        band = (radius(field) <= (whitening.band or 1)).astype(np.float32)
        self._band = backend.to_device(regrid(np, band, field, shape))
        if start is not None:
            self.correction = backend.to_device(regrid(np, start, field, shape))
        self._previous = self.correction = self.correction * self._band
        self._halo = self._search_halo = width * whitening.halo
        if whitening.halo < FLAT_HALO * max(field):
            self._search_halo = width * min(whitening.halo, self.widest_search * max(field))
        self.searching = True
        self._support: tuple[DeviceArray, ...] = ()
        rows, columns = (np.exp(2j * np.pi * np.arange(side) / side).astype(np.complex64) for side in shape)
        self._circles = backend.to_device(rows[:, None]), backend.to_device(columns[None])

    def _confined(self, pull: DeviceArray, count: int) -> tuple[DeviceArray, tuple[DeviceArray, ...]]:
        """The PSF, irfft2(pull), times exp(−(distance / reach)⁴) along each axis; and those two factors.

        The PSF is compact, so what lies far from its centre is noise. The support follows that centre.
        """
        backend, xp, field = self.sweeps.backend, self._xp, self.sweeps.spectra.shape
        halo, (least, per_frame) = (
            (self._search_halo, SEARCH_SUPPORT) if self.searching else (self._halo, SUPPORT)
        )
        reach = max(halo * (least + per_frame * count), MIN_SUPPORT * min(field))
        if reach > 0.75 * max(field):
            return pull * self._band, ()
        psf = backend.irfft2(pull, self.shape)
        mass = xp.square(divide(psf, xp.abs(psf).max()))
        support = []
        for axis, (circle, side) in enumerate(zip(self._circles, field, strict=True)):
            # A circular mean, since the PSF wraps around the edges. It starts at the corner.
            if self._support:
                profile = mass.sum(axis=1 - axis, keepdims=True) * self._support[axis]
                circle = circle * xp.sum(profile * circle).conj()
            distance = xp.square(xp.angle(circle) * (side / (2 * np.pi * reach)))
            support.append(xp.exp(-xp.minimum(distance * distance, 15)))
            psf *= support[-1]
        return backend.rfft2(psf) * self._band, tuple(support)

    def accept(self, iterate: Iterate) -> None:
        self._previous, self._support = self.correction, iterate.support
        super().accept(iterate)

    def halt(self) -> None:
        """Drop the momentum: a jump that new frames caused should not be carried on."""
        self._previous = self.correction

    def _starting_point(self) -> DeviceArray:
        ahead = self.correction * (1 + MOMENTUM) - self._previous * MOMENTUM
        return unit(self._xp, ahead, self.correction)

    def _weight(self, power: DeviceArray, count: int) -> DeviceArray:
        """w − `OVERSTEP` · its local mean, with w = p / (p + level) and p the blurred, relative power."""
        backend = self.sweeps.backend
        smooth = self._xp.maximum(backend.irfft2(backend.rfft2(power) * self._smoothing, self.shape), 0)
        smooth *= divide(1, smooth.mean())
        level = self._xp.maximum(self.sparse_saturation * (smooth * smooth).mean(), SATURATION)
        weight = smooth / (smooth + level * min(count / FEW_FRAMES, 1))
        return backend.irfft2(backend.rfft2(weight) * self._sharpening, self.shape)
