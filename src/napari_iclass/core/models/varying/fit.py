"""The local fit, as snapshots. The ordinary fit comes first, and stands unless local PSFs beat it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.grid import regrid
from napari_iclass.core.imaging.preview import Preview, PreviewCache, Previews
from napari_iclass.core.imaging.reweighting import Reweighting, check_display
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import IN_THE_FRAMES
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static import fit as static
from napari_iclass.core.models.varying.checks import after_search
from napari_iclass.core.models.varying.finishing import local_solution
from napari_iclass.core.models.varying.search import GridSearch
from napari_iclass.core.solve.fit import Record, State
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.solvers import Iterate

TYPICAL_ITERATIONS, LAST_ITERATIONS = 70, 8  # of the local fit, for the progress bar


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
    limit = matrix.settings.iterations
    for first in static.snapshots(matrix, start):
        if first.iterations_left:
            yield _unfinished(first, limit)
    ordinary, done = first.finish((), ignore_progress), first.record.iteration
    first = replace(first, finish=lambda history, _: replace(ordinary, history=tuple(history)))
    if ordinary.verdict.cause in IN_THE_FRAMES or not can_hold_out(matrix.fitted.spectra):
        yield first
        return
    yield _unfinished(first, limit)

    cache = PreviewCache(matrix)
    states = GridSearch(matrix.fitted, ordinary.verdict.cause == "uneven_focus").run(ordinary.correction)
    for state in itertools.islice(states, limit - done):
        record = Record(done + state.iteration, state.change, state.current.figure, state.frames)
        left = min(max(TYPICAL_ITERATIONS - state.iteration, LAST_ITERATIONS), limit - record.iteration)
        snapshot = replace(first, record=record, iterations_left=0 if state.converged else left)
        if state.best.varies:
            pictures = UnmixedPictures(snapshot, state.best.estimate.power, ordinary, cache)
            finish = partial(local_solution, matrix, ordinary, state)
            snapshot = replace(snapshot, converged=True, pictures=pictures, finish=finish)
        yield _judged(snapshot, searched=state.converged)


def _unfinished(snapshot: Snapshot, limit: int) -> Snapshot:
    """One of the ordinary fit, with the local fit still to come."""
    left = min(snapshot.iterations_left + TYPICAL_ITERATIONS, limit - snapshot.record.iteration)
    return _judged(replace(snapshot, iterations_left=left), searched=False)


def _judged(snapshot: Snapshot, searched: bool) -> Snapshot:
    converged = searched and snapshot.converged

    def finish(history: Sequence[Record], progress: Progress) -> Solution:
        solution = snapshot.finish(history, progress)
        verdict = after_search(solution.verdict, searched, solution.model_data is not None)
        return replace(solution, verdict=verdict, converged=converged)

    return replace(snapshot, converged=converged, finish=finish)


class UnmixedPictures:
    """Those of frames that several PSFs have unmixed. `power` is theirs, on the working grid and device."""

    def __init__(self, plain: Snapshot, power: DeviceArray, ordinary: Solution, cache: PreviewCache) -> None:
        self._plain, self._power, self._correction, self._cache = plain, power, ordinary.correction, cache

    def preview(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Preview:
        check_display(sigma, reweighting)
        return self._previews.preview(sigma, "restored" if reweighting in (None, "restored") else "balanced")

    @property
    def phase_mask(self) -> np.ndarray:
        return self._plain.pictures.phase_mask

    @cached_property
    def _previews(self) -> Previews:
        matrix = self._cache.matrix
        on_grid = regrid(np, self._correction, matrix.shape, matrix.working)
        centred = matrix.sweeps.to_device(on_grid)  # so nothing is moved
        iterate = Iterate(tried=centred, power=self._power, correction=centred, change=0)
        state = State(self._plain.record, iterate, None, converged=False, settled=False, iterations_left=0)
        return Previews(state, self._cache)
