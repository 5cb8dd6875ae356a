"""The steps of a run over the whole field, whose previews reuse what the iteration has already computed."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.core.centring import centring_shift, moved
from napari_iclass.core.finishing import finish
from napari_iclass.core.fit import Record, State
from napari_iclass.core.grid import gaussian_filter, phase_picture, regrid, resized
from napari_iclass.core.measurement import Measurement
from napari_iclass.core.origin import Origin
from napari_iclass.core.parallel import Progress, ignore_progress
from napari_iclass.core.problem import Problem
from napari_iclass.core.result import Result
from napari_iclass.core.reweighting import (
    DEFAULT_REWEIGHTING,
    Dehazer,
    Reweighting,
    check_display,
    frames_sigma,
    inverse_mtf,
)
from napari_iclass.core.step import Preview, Step

PREVIEW_FRAMES = 16  # for a reweighting that the iteration does not make in passing
GRAIN_PIXELS = 0.8  # on the working grid
AUTO_SIGMA_LIFE = 5  # iterations; finding it costs more than the preview itself


class _Shared:
    """What the previews of one run have in common. Its arrays are on the device and the working grid."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.auto_sigma: dict[Reweighting, tuple[int, float]] = {}

    @cached_property
    def mtf(self) -> DeviceArray:
        return self.on_device(self.problem.mtf)

    @cached_property
    def psf_amplitude(self) -> DeviceArray:
        return self.problem.backend.to_device(self.problem.psf_amplitude)

    @cached_property
    def softening(self) -> DeviceArray:
        """Stands in for the grain filter of the finished `balanced` image."""
        return self.problem.backend.to_device(gaussian_filter(self.problem.working, GRAIN_PIXELS))

    def on_device(self, spectrum: np.ndarray) -> DeviceArray:
        return self.problem.backend.to_device(regrid(np, spectrum, self.problem.shape, self.problem.working))


class FitStep(Step):
    def __init__(
        self, measurement: Measurement, origin: Origin, history: list[Record], state: State, shared: _Shared
    ) -> None:
        limit = measurement.settings.iterations
        super().__init__(measurement, origin, history, limit, state.iterations_left, state.converged)
        self._state, self._shared, self._problem = state, shared, shared.problem
        self._native = DEFAULT_REWEIGHTING[measurement.settings.method]
        self._dehazers: dict[Reweighting, Dehazer] = {}

    def preview(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Preview:
        check_display(sigma, reweighting)
        kind, problem = reweighting or self._native, self._problem
        if kind == "frames":
            chosen = sigma or frames_sigma(problem.spectra.power, problem.whitening.noise)
            return Preview(problem.sweeps.attempt(lambda: self._reweighted_frames(chosen)), chosen, kind)

        def work() -> Preview:
            if kind not in self._dehazers:
                self._dehazers[kind] = self._dehazer(kind)
            chosen = sigma or self._auto_sigma(kind)
            return Preview(self._dehazers[kind].image(chosen, problem.shape), chosen, kind)

        needs_frames = kind != self._native and kind not in self._dehazers
        return problem.sweeps.attempt(work) if needs_frames else problem.sweeps.alongside(work)

    @cached_property
    def phase_mask(self) -> np.ndarray:
        problem, backend = self._problem, self._problem.backend

        def work() -> np.ndarray:
            shift, sign = self._centring
            correction = moved(backend, self._state.iterate.tried, problem.working, shift) * sign
            return backend.to_host(backend.xp.angle(correction + 0))  # the angle of −0 is π

        phase = regrid(np, problem.sweeps.alongside(work), problem.working, problem.shape)
        return phase_picture(phase, problem.shape)

    def result(self, progress: Progress = ignore_progress) -> Result:
        patch = finish(self._problem, self._measurement.boxes[0], self._state, self.history, progress)
        return Result.of(self._measurement, self._origin, (patch,))

    @cached_property
    def _centring(self) -> tuple[tuple[float, float], float]:
        problem, tried = self._problem, self._state.iterate.tried
        return centring_shift(
            problem.backend, tried, self._shared.psf_amplitude, problem.working, problem.shape
        )

    def _dehazer(self, kind: Reweighting) -> Dehazer:
        problem, power = self._problem, self._state.iterate.power
        if kind != self._native:
            power = self._few_frames(
                self._shared.on_device(problem.whitening.gain) if kind == "balanced" else 1
            )
        spectrum = self._centred_spectrum(power) * (problem.contrast / (float(power.mean()) + 1e-30) ** 0.5)
        if kind == "balanced":
            spectrum *= self._shared.softening
        return Dehazer(problem.backend, spectrum, self._shared.mtf, problem.working, kind)

    def _reweighted_frames(self, sigma: float) -> np.ndarray:
        problem, backend, spectra = self._problem, self._problem.backend, self._problem.spectra
        spectrum = self._centred_spectrum(self._few_frames(inverse_mtf(self._shared.mtf, sigma)))
        spectrum *= spectra.scale / min(PREVIEW_FRAMES, spectra.count) ** 0.5
        image = backend.irfft2(resized(backend.xp, spectrum, problem.working, problem.shape), problem.shape)
        return backend.to_host(backend.xp.maximum(image, 0))

    def _few_frames(self, gain: DeviceArray) -> DeviceArray:
        problem = self._problem
        frames = range(min(PREVIEW_FRAMES, problem.spectra.count))
        return problem.sweeps.power(self._state.iterate.tried * gain, problem.working, frames)

    def _centred_spectrum(self, power: DeviceArray) -> DeviceArray:
        backend = self._problem.backend
        return moved(backend, backend.rfft2(backend.xp.sqrt(power)), self._problem.working, self._centring[0])

    def _auto_sigma(self, kind: Reweighting) -> float:
        known = self._shared.auto_sigma.get(kind)
        if known is None or abs(self.iteration - known[0]) >= AUTO_SIGMA_LIFE:
            known = self._shared.auto_sigma[kind] = self.iteration, self._dehazers[kind].auto_sigma()
        return known[1]


def fit_steps(measurement: Measurement, problem: Problem, origin: Origin) -> Iterator[Step]:
    history: list[Record] = []
    shared = _Shared(problem)
    for state in problem.fit():
        history.append(state.record)
        yield FitStep(measurement, origin, history, state, shared)
