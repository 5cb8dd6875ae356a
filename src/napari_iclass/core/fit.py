"""Running a solver to its end: which frames each iteration uses, and when to stop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.core.settings import DEFAULT_TOLERANCE, Settings
from napari_iclass.core.solver import ClassicSolver, Iterate, RobustSolver
from napari_iclass.core.sweeps import Sweeps
from napari_iclass.core.verdict import HeldOutCheck, threshold_for, why_not_judged
from napari_iclass.core.whitening import Whitening

FIRST_SUBSET = 24  # frames; most scenes lock in on so few, at a fraction of the cost
SUBSET_GROWTH = 4
SUBSET_PATIENCE = 40  # iterations without a lock before more frames are brought in
PLATEAU_MARGIN = 5  # before a lock, the change must be this many times below the tolerance
UNSETTLED_CHANGE = 0.1
TYPICAL_DECAY = 0.85  # of the change per iteration, once locked


@dataclass(frozen=True)
class Record:
    """One line of the convergence history."""

    iteration: int
    change: float  # how far the phase mask moved, rms radians
    figure: float | None  # held-out agreement; None once those frames have joined the fit
    frames: int


@dataclass(frozen=True)
class State:
    record: Record
    iterate: Iterate
    figure: float | None  # the latest held-out agreement
    converged: bool
    iterations_left: int  # an estimate

    @property
    def settled(self) -> bool:
        return self.converged or self.record.change < UNSETTLED_CHANGE


def fit_classic(sweeps: Sweeps, whitening: Whitening, shape: Shape, settings: Settings) -> Iterator[State]:
    solver = sweeps.attempt(lambda: ClassicSolver(sweeps, whitening, shape))
    frames = range(sweeps.spectra.count)
    for iteration in range(1, settings.iterations + 1):
        iterate = sweeps.attempt(lambda: solver.advance(frames))
        solver.accept(iterate)
        converged = iterate.change < settings.effective_tolerance
        left = 0 if converged else settings.iterations - iteration
        yield State(Record(iteration, iterate.change, None, len(frames)), iterate, None, converged, left)
        if converged:
            return


class RobustFit:
    """Fits a growing subset until held-out frames confirm it, then all the frames until it converges."""

    def __init__(self, sweeps: Sweeps, whitening: Whitening, shape: Shape, settings: Settings) -> None:
        self._sweeps, self._limit, self._tolerance = sweeps, settings.iterations, settings.effective_tolerance
        self._solver = sweeps.attempt(lambda: RobustSolver(sweeps, whitening, shape))
        self._check = sweeps.attempt(lambda: HeldOutCheck(sweeps.backend, shape))
        self._threshold = threshold_for(shape)
        self._iteration = 0
        self._figure: float | None = None

    def __iter__(self) -> Iterator[State]:
        # A scene that never locks in still gets the last third of its iterations on all frames.
        yield from self.without_held_out(self._limit - math.ceil(self._limit / 3))
        while self._iteration < self._limit:
            state = self._advance(self._sweeps.spectra.count, checked=False)
            if self._at_rest(state, self._tolerance):
                yield replace(state, converged=True, iterations_left=0)
                return
            yield state

    def without_held_out(self, limit: int) -> Iterator[State]:
        spectra = self._sweeps.spectra
        if why_not_judged(spectra, self._threshold):
            return
        tolerance = self._tolerance or DEFAULT_TOLERANCE["robust"]
        size, age = FIRST_SUBSET, 0
        while self._iteration < limit:
            count = size if 1.5 * size < spectra.fitted else spectra.fitted
            state = self._advance(count, checked=True)
            yield state
            age += 1
            at_rest = age > 1 and self._at_rest(state, tolerance)
            if at_rest and (self._locked or count == spectra.fitted):
                return
            if count < spectra.fitted and (at_rest or age >= SUBSET_PATIENCE):
                size, age = size * SUBSET_GROWTH, 0

    @property
    def _locked(self) -> bool:
        return self._figure is not None and self._figure >= self._threshold

    def _at_rest(self, state: State, tolerance: float) -> bool:
        """A hard scene creeps for a while before it locks in, and that must not pass for convergence."""
        return state.record.change < (tolerance if self._locked else tolerance / PLATEAU_MARGIN)

    def _advance(self, count: int, checked: bool) -> State:
        def work() -> tuple[Iterate, float | None]:
            iterate = self._solver.advance(range(count))
            return iterate, self._check.figure(
                iterate.power, self._unseen(iterate, count)
            ) if checked else None

        iterate, figure = self._sweeps.attempt(work)
        self._solver.accept(iterate)
        self._iteration += 1
        self._figure = figure if checked else self._figure
        left = self._limit - self._iteration
        if self._locked and self._tolerance:
            decay = math.log(self._tolerance / max(iterate.change, self._tolerance), TYPICAL_DECAY)
            left = min(left, math.ceil(decay) + (8 if checked else 1))
        return State(
            Record(self._iteration, iterate.change, figure, count), iterate, self._figure, False, left
        )

    def _unseen(self, iterate: Iterate, count: int) -> DeviceArray:
        spectra, solver = self._sweeps.spectra, self._solver
        held_out = range(spectra.fitted, spectra.count)[: max(1, count // 4)]
        return self._sweeps.power(iterate.tried * solver.gain, solver.shape, held_out)
