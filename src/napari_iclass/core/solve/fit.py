"""Running a solver to its end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.core.settings import Settings
from napari_iclass.core.solve import trial
from napari_iclass.core.solve.held_out import Agreement, HeldOutCheck, can_hold_out, threshold_for
from napari_iclass.core.solve.history import History, Record
from napari_iclass.core.solve.matrix import ReflectionMatrix, working_shape
from napari_iclass.core.solve.schedule import FIRST_SUBSET, FrameSchedule
from napari_iclass.core.solve.solvers import ClassicSolver, Guess, Iterate, RobustSolver
from napari_iclass.core.solve.stopping import StoppingRule
from napari_iclass.core.solve.sweeps import on_device

# A fit with no lock after `trial.ITERATIONS` is tried in supports of these widths: a narrow one, and none.
OTHER_SUPPORTS = 0.55, math.inf
SUPPORT_TRIAL_FRAMES = 16
ONE_PASS_FRAMES = 32  # so many are weighted by the last iteration's image, once that hardly changes


@dataclass(frozen=True)
class State:
    record: Record
    iterate: Iterate
    iterations_left: int  # an estimate
    settled: bool  # near enough to the end to be judged
    converged: bool = False
    agreement: Agreement | None = None  # the latest


def fit(matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[State]:
    """A state for each iteration. The robust method can `start` from a centred correction."""
    matrix, robust = matrix.fitted, matrix.settings.method == "robust"
    try:
        yield from RobustFit(matrix, matrix.settings, start) if robust else _classic_fit(matrix)
    finally:
        matrix.sweeps.drop_cache()


def _classic_fit(matrix: ReflectionMatrix) -> Iterator[State]:
    """The paper's: all the frames in every iteration, until the correction stops moving."""
    limit, frames = matrix.settings.iterations, range(matrix.spectra.count)
    solver = matrix.sweeps.attempt(lambda: ClassicSolver(matrix, matrix.working))
    guess = solver.first_guess
    for iteration in range(1, limit + 1):
        iterate = matrix.sweeps.attempt(partial(solver.iterate, guess, frames))
        guess = iterate.guess
        record = Record(iteration, iterate.change, None, len(frames))
        converged = iterate.change < matrix.settings.effective_tolerance
        left = 0 if converged else limit - iteration
        yield State(record, iterate, iterations_left=left, settled=converged, converged=converged)
        if converged:
            return


class RobustFit:
    """Searches on a growing subset until held-out frames confirm it, then closes on all the frames.

    It joins a `RobustSolver`, a `FrameSchedule` and a `StoppingRule`. `start` is a centred correction on the
    spectra's own grid; a search from there takes no subset, which would blur it.
    """

    @on_device
    def __init__(self, matrix: ReflectionMatrix, settings: Settings, start: np.ndarray | None = None) -> None:
        spectra, whitening = matrix.spectra, matrix.whitening
        self.shape = shape = working_shape(matrix.shape, settings.method, whitening.band)
        self.sweeps, self._matrix, self._has_start = matrix.sweeps, matrix, start is not None
        self._history = History(threshold_for(spectra.shape, whitening.band))
        self._solver = RobustSolver(matrix, shape)
        self._guess = self._solver.first_guess(start)
        self._schedule = FrameSchedule(spectra, shape, spectra.fitted if self._has_start else FIRST_SUBSET)
        self._rule = StoppingRule(self._history, settings.iterations, settings.effective_tolerance)
        self._check = HeldOutCheck(matrix.backend, shape, spectra.shape, whitening.band)
        self._power: DeviceArray | None = None  # of the last iteration
        self._uncorrected: dict[range, float] = {}  # each subset's held-out figure with no correction

    def __iter__(self) -> Iterator[State]:
        yield from self.search(self._rule.search_limit())
        yield from self._close()

    def search(self, limit: int) -> Iterator[State]:
        """Up to `limit` iterations that are checked on held-out frames; none if there are too few frames."""
        history, schedule, rule = self._history, self._schedule, self._rule
        while can_hold_out(self.sweeps.spectra) and len(history) < limit:
            yield self._iteration(schedule.fitted, schedule.held_out)
            at_rest = schedule.age > 0 and rule.search_at_rest()
            if (at_rest and (history.locked or schedule.complete)) or rule.search_gives_up():
                return
            schedule.advance(history, at_rest)

    def _close(self) -> Iterator[State]:
        history, rule = self._history, self._rule
        last, may_judge = rule.closing_limit(), not rule.search_cut_short()
        while len(history) < last:
            state = self._iteration(range(self.sweeps.spectra.usable))
            if rule.converged():
                yield replace(state, converged=True, settled=may_judge, iterations_left=0)
                return
            gave_up = len(history) == last < rule.limit
            left = min(state.iterations_left, last - len(history))
            yield replace(state, settled=may_judge and (state.settled or gave_up), iterations_left=left)

    def _iteration(self, frames: range, held_out: range | None = None) -> State:
        history = self._history
        if len(history) == trial.ITERATIONS and not history.corrected:
            self._solver, self._guess = self._in_best_support(frames[:SUPPORT_TRIAL_FRAMES])
        # The support is narrow while there is a lock to find. A start is presumed to have one.
        has_lock = history.corrected or (self._has_start and history.agreement is None)
        may_search = len(history) < trial.ITERATIONS and (held_out is not None or history.agreement is None)
        earlier_power = self._power if history.locked and len(frames) >= ONE_PASS_FRAMES else None

        def work() -> tuple[Iterate, Agreement | None]:
            iterate = self._solver.iterate(self._guess, frames, may_search and not has_lock, earlier_power)
            return iterate, None if held_out is None else self._agreement(iterate, frames, held_out)

        iterate, agreement = self.sweeps.attempt(work)
        # A jump that new frames caused should not be carried on.
        frames_joined = history.locked and history.records[-1].frames != len(frames)
        self._guess = iterate.guess.halted() if frames_joined else iterate.guess
        self._power = iterate.power
        record = history.add(iterate.change, len(frames), agreement)
        left, settled = self._rule.iterations_left(), self._rule.settled()
        return State(record, iterate, iterations_left=left, settled=settled, agreement=history.agreement)

    @on_device
    def _in_best_support(self, frames: range) -> tuple[RobustSolver, Guess]:
        """The present solver, or one that did better in as many iterations with another support."""
        rivals = []
        for width in OTHER_SUPPORTS:
            solver = RobustSolver(self._matrix, self.shape, width)
            guess = solver.first_guess()
            for _ in range(trial.ITERATIONS):
                guess = solver.iterate(guess, frames).guess
            rivals.append((solver, guess))
        rivals.insert(1, (self._solver, self._guess))  # in order of width
        count = min(self.sweeps.spectra.count, 2 * SUPPORT_TRIAL_FRAMES)
        merits = [trial.merit(self._matrix, self.shape, guess.correction, count) for _, guess in rivals]
        return rivals[trial.winner(merits, prices=[rank * trial.WIDER_SUPPORT_PRICE for rank in range(3)])]

    def _agreement(self, iterate: Iterate, frames: range, held_out: range) -> Agreement:
        gain, shape, power = self._solver.whitening, self.shape, self.sweeps.power
        unseen = power(iterate.tried * gain, shape, held_out)
        figure, finest, peaks = self._check.measure(iterate.power, unseen)
        if len(self._history) == 0 and not self._has_start:
            self._uncorrected[frames] = figure  # the first iteration tries no correction
        elif frames not in self._uncorrected:
            plain = power(gain, shape, frames), power(gain, shape, held_out)
            self._uncorrected[frames] = self._check.measure(*plain)[0]
        return Agreement(figure, finest, peaks, self._uncorrected[frames])
