"""Steady light through a scatterer that changes in every frame (Sunray et al., Nature Communications 2025).

Object and PSF swap roles: the correction undoes the object's phase, and so gathers each frame into the halo
of its PSF. With B_m a frame's whitened spectrum, the correction c takes the direction of

    gradient = Σ_m conj(B_m) · rfft2(window · irfft2(c · B_m))    for a Gaussian window as wide as the halo

Two halves of the frames are fitted apart, to check each other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.core.grid import divide, energy, frequencies, moved, multiplicity, unit
from napari_iclass.core.settings import DEFAULT_TOLERANCE
from napari_iclass.core.solve.history import Record
from napari_iclass.core.solve.kind import frame_figures, halo_widths, scatterer_changes
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device

# The best of a few values, on simulated beads, filaments and cells with halos of 4% to 30% of the field.
MOMENTUM = 0.9
OVERSTEP = 0.7  # share of the window's mean, which only holds the correction still, that is removed
DOUBT = 0.7  # the gradient that earns half weight, over the typical one. At 3 the brightest spot wins alone
SEED_BAND = 0.3  # over the halo's width: up to this frequency the mean frame gives the object's phase
# The agreement needed is the first, plus the second over the frame count: few frames' halves share errors.
AGREEMENT_NEEDED, FEW_FRAMES_MARGIN = 0.53, 1.5
MIN_SPAN = 5  # iterations
GAIN_PER_TOLERANCE = 1 / 16  # so by default the agreement has settled when it gains less than 0.005
PATIENCE = 70  # iterations after which a fit that cannot pass is given up
TYPICAL_ITERATIONS = 25


@dataclass(frozen=True)
class ChangingState:
    record: Record  # its figure is the halves' agreement
    converged: bool
    settled: bool  # near enough to the end to be judged
    iterations_left: int  # an estimate
    power: DeviceArray  # Σ corrected frames², which is the halo squared
    halves: tuple[DeviceArray, DeviceArray]  # their corrections, of modulus 1 and in register


class _Half(NamedTuple):
    frames: range
    correction: DeviceArray  # its modulus is the trust in its phase
    previous: DeviceArray


def signal_power(matrix: ReflectionMatrix) -> np.ndarray:
    """The frames' variance at each frequency of the band, less that of the noise."""
    return np.maximum(matrix.spectra.power - matrix.whitening.noise, 0) * (matrix.whitening.gain > 0)


class ChangingFit:
    """Grows the object's phase outwards from the low frequencies, until the halves stop agreeing better."""

    def __init__(self, matrix: ReflectionMatrix) -> None:
        self.matrix, self.sweeps, self._xp = matrix, matrix.sweeps, matrix.backend.xp
        self.mean = matrix.spectra.mean_spectrum.copy()
        self.mean[0, 0] = matrix.spectra.mean.sum()  # a sample that fills the field needs its level
        self.halo = halo_widths(matrix.spectra, matrix.whitening)[0]
        self.threshold = min(AGREEMENT_NEEDED + FEW_FRAMES_MARGIN / matrix.spectra.count, 1)
        self._prepare(matrix)

    def __iter__(self) -> Iterator[ChangingState]:
        matrix = self.matrix
        limit, tolerance = matrix.settings.iterations, matrix.settings.effective_tolerance
        figures: list[float] = []
        try:
            for iteration in range(1, limit + 1):
                aligned, power, figure, change = self._advance()
                figures.append(figure)
                # A wide halo creeps for long, so the span over which it must stand still grows with the run.
                span = max(MIN_SPAN, iteration // 3)
                gain = max(figures[-span:]) - max(figures[:-span], default=-1)
                settled = gain < GAIN_PER_TOLERANCE * (tolerance or DEFAULT_TOLERANCE["robust"])
                agreed = figure >= self.threshold
                hopeless = not (agreed and scatterer_changes(frame_figures(matrix)))
                converged = tolerance > 0 and agreed and settled
                ended = converged or (tolerance > 0 and hopeless and iteration >= PATIENCE)
                left = max(TYPICAL_ITERATIONS - iteration, span) if tolerance else limit
                yield ChangingState(
                    record=Record(iteration, change, figure, matrix.spectra.count),
                    power=power,
                    converged=converged,
                    settled=settled or ended,
                    iterations_left=0 if ended else min(left, limit - iteration),
                    halves=aligned,
                )
                if ended:
                    return
        finally:
            matrix.sweeps.drop_cache()

    @on_device
    def _prepare(self, matrix: ReflectionMatrix) -> None:
        backend, shape, working, whitening = matrix.backend, matrix.shape, matrix.working, matrix.whitening
        self._gain = backend.to_device(matrix.on_working_grid(whitening.gain))
        # So that faint frequencies keep pace.
        self._evenness = backend.to_device(matrix.on_working_grid(1 / (whitening.signal + 0.1)))
        y, x = (np.fft.fftfreq(working[axis]) * shape[axis] / self.halo[axis] for axis in (0, 1))
        window = np.exp(-(y[:, None] ** 2 + x**2) / 2).astype(np.float32)
        self._window = backend.to_device(window - OVERSTEP * window.mean())

        fy, fx = frequencies(shape)
        reach = np.hypot(fy * self.halo[0], fx * self.halo[1]) / SEED_BAND
        seed = unit(np, self.mean.conj(), np.complex64(0)) * (reach <= 1)
        # The halves share the seed, and a blurred outline proves nothing: only finer detail is compared.
        detail = matrix.on_working_grid(signal_power(matrix) * (reach > 2)) * multiplicity(working)
        self._detail = backend.to_device(divide(detail, float(detail.sum())))
        self._frequencies = [backend.to_device(each.astype(np.float32)) for each in frequencies(working)]

        self._merged = start = backend.to_device(matrix.on_working_grid(seed))
        frames, middle = range(matrix.spectra.count), matrix.spectra.count // 2
        self._halves = [_Half(part, start, start) for part in (frames[:middle], frames[middle:])]

    @on_device
    def _advance(self) -> tuple[tuple[DeviceArray, DeviceArray], DeviceArray, float, float]:
        """One iteration: the halves' corrections, their power, their agreement, and the change in radians."""
        xp = self._xp
        halves, powers = zip(*(self._step(half) for half in self._halves), strict=True)
        first, second = (unit(xp, half.correction, half.correction) for half in halves)
        first, second = self._in_register(first, second)
        figure = float(xp.sum((first * second.conj()).real * self._detail))
        merged = unit(xp, first + second, first)
        change = float(xp.sum(energy(merged - self._merged) * self._detail)) ** 0.5
        power = powers[0] + powers[1]
        self._halves, self._merged = list(halves), merged  # last, so that a failed try changes nothing
        return (first, second), power, figure, change

    def _step(self, half: _Half) -> tuple[_Half, DeviceArray]:
        """Frequencies with a weak gradient get little weight, or their guesses would freeze into ghosts."""
        xp, sweeps = self._xp, self.matrix.sweeps
        gain = (half.correction * (1 + MOMENTUM) - half.previous * MOMENTUM) * self._gain
        power = sweeps.power(gain, self.matrix.working, half.frames, keep=True)
        gradient = sweeps.gradient(gain, self._window, half.frames) * self._gain * self._evenness
        gradient *= divide(1, xp.abs(gradient).max())
        size = xp.abs(gradient)
        squares = size * size
        typical = xp.sqrt(divide(xp.sum(squares * squares), xp.sum(squares)))
        return _Half(half.frames, divide(gradient, size + typical * DOUBT), half.correction), power

    def _in_register(self, first: DeviceArray, second: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Each half lies where its own PSFs average out, so the two are moved to meet in the middle."""
        xp, backend, shape = self._xp, self.matrix.backend, self.matrix.working
        cross = first * second.conj() * self._detail
        peak = np.unravel_index(int(xp.argmax(backend.irfft2(cross, shape))), shape)
        middle = np.array(shape) // 2
        shift = ((peak + middle) % shape - middle).astype(float)
        for _ in range(2):  # Newton steps, to a fraction of a pixel
            rest = moved(backend, cross, shape, tuple(-shift))
            for axis, frequency in enumerate(self._frequencies):
                slope = float(xp.sum(rest.imag * frequency))
                bend = 2 * math.pi * float(xp.sum(rest.real * (frequency * frequency)))
                shift[axis] -= np.clip(slope / bend, -0.5, 0.5) if bend > 0 else 0
        first = moved(backend, first, shape, tuple(-shift / 2))
        return first, moved(backend, second, shape, tuple(shift / 2))
