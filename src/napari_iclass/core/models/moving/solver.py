"""Refining a correction with what speckle cannot offer: each frame, with its mean, shows a sample ≥ 0.

    p_m = max(irfft2(c · B_m), 0)               B_m: a frame's half-whitened spectrum
    x_m = p_m · V² / (V² + (FAINT · ΣV² / ΣV)²)   V: p_m², blurred
    c   = unit(Σ_m conj(B_m) · rfft2(x_m))

Corrections go in and out as half spectra on the output grid, on the host.
"""

from collections.abc import Iterator

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.core.catalogue import FILM_SAMPLE
from napari_iclass.core.grid import TINY, divide, energy, filtered, gaussian_filter, unit
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.solvers import RobustSolver
from napari_iclass.core.solve.sweeps import on_device, on_device_alongside

# Each is the best of a few values on 14 films of five to ten frames.
MOMENTUM = 0.7
FAINT = 0.15
BLUR = 2.0  # working pixels
BACKGROUND = 0.03  # of the field; anything smoother is left out
JUDGED_FRAMES = 12
LEAST_HALO = 1.5  # fields, over the number of frames


def likely_halo(matrix: ReflectionMatrix) -> float:
    """In pixels. A few frames of a small sample often measure it far too small."""
    return max(matrix.whitening.halo, LEAST_HALO * min(matrix.shape) / matrix.spectra.count)


class FilmSolver:
    """The static search, which takes what changes between the frames for speckle.

    Its weight saturates sooner, or a few frames of a small sample would collapse on to their brightest spots.
    """

    @on_device
    def __init__(self, matrix: ReflectionMatrix, start: np.ndarray | None, halo: float) -> None:
        self.sweeps, width = matrix.sweeps, halo / matrix.whitening.halo
        self._solver = RobustSolver(matrix, matrix.working, width, sparse_saturation=0.3, widest_search=1)
        self._guess = self._solver.first_guess(start)

    @on_device
    def step(self, frames: range, searching: bool) -> tuple[np.ndarray, float]:
        """The next correction, on the working grid and the host, and how far it moved."""
        iterate = self._solver.iterate(self._guess, frames, searching)
        correction, self._guess = self.sweeps.backend.to_host(iterate.guess.correction), iterate.guess
        return correction, iterate.change


class Refiner:
    def __init__(self, matrix: ReflectionMatrix) -> None:
        self.sweeps, self._matrix = matrix.sweeps, matrix
        shape, spectra, whitening = matrix.shape, matrix.spectra, matrix.whitening
        detail = np.square(1 - gaussian_filter(shape, BACKGROUND * min(shape)))
        # Fully whitened frames stalled on ghosts far more often.
        gain = whitening.gain * matrix.rings.smoothed(spectra.power) ** 0.25 * detail
        self._frames = []
        for position in spectra.spread(FILM_SAMPLE):
            frame = matrix.on_working_grid(spectra.whole(position) * gain)
            self._frames.append(self.sweeps.to_device(divide(frame, np.sqrt(energy(frame).sum()))))
        self._blur = self.sweeps.to_device(gaussian_filter(matrix.working, BLUR))
        signal = matrix.on_working_grid(whitening.signal)
        self._change_weights = divide(signal, signal.sum())

    def refine(self, start: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """Without end: each iteration's correction, and how far it moved, in rms radians."""
        matrix = self._matrix
        previous = correction = matrix.on_working_grid(start)
        while True:
            ahead = unit(np, correction + MOMENTUM * (correction - previous), correction)
            previous, correction = correction, self._advance(ahead)
            change = float(np.sum(energy(correction - previous) * self._change_weights)) ** 0.5
            yield matrix.on_output_grid(correction), change

    @on_device
    def _advance(self, correction: np.ndarray) -> np.ndarray:
        backend, xp, shape = self.sweeps.backend, self.sweeps.backend.xp, self._matrix.working
        tried = backend.to_device(correction)
        gradient: DeviceArray = xp.zeros_like(tried)
        for frame in self._frames:
            light = xp.maximum(backend.irfft2(frame * tried, shape), 0)
            light *= divide(1, light.max())
            power = xp.maximum(filtered(light * light, self._blur, backend), 0)
            square = power * power
            light *= square / (square + xp.square(FAINT * divide(square.sum(), power.sum())) + TINY)
            gradient += frame.conj() * backend.rfft2(divide(light, xp.sqrt(xp.sum(light * light))))
        return backend.to_host(unit(xp, gradient, xp.zeros_like(tried)))


@on_device_alongside
def disorder(matrix: ReflectionMatrix, correction: np.ndarray) -> float:
    """Lower for a better correction; 1.5 for noise.

    It adds how evenly the frames' changes are spread over the field (mean |d| / rms d, as a share of that of
    noise) to the share of the frames' energy that is negative.
    """
    backend, xp, spectra = matrix.backend, matrix.backend.xp, matrix.spectra
    gain, figures = correction * matrix.whitening.gain, []
    detail = matrix.whitening.signal * (1 - gaussian_filter(matrix.shape, 4))
    for position in spectra.spread(JUDGED_FRAMES):
        change, whole = (
            backend.irfft2(backend.to_device(matrix.on_working_grid(each * gain)), matrix.working)
            for each in (spectra.frame(position), spectra.whole(position) * detail)
        )
        spread = divide(xp.abs(change).mean(), change.std()) * (np.pi / 2) ** 0.5
        figures.append(float(spread + divide(xp.square(xp.minimum(whole, 0)).sum(), xp.square(whole).sum())))
    return float(np.mean(figures))
