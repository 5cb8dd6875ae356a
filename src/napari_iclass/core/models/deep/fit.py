"""Planes at several depths. The ordinary fit comes first, and stands unless a second plane is confirmed."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.imaging.preview import PreviewCache
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import IN_THE_FRAMES
from napari_iclass.core.judge.verdict import Doubt, verdict_of
from napari_iclass.core.models.deep.advice import haze_advice
from napari_iclass.core.models.deep.finishing import deep_solution
from napari_iclass.core.models.deep.search import search
from napari_iclass.core.models.deep.solver import PlaneSolver
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static import fit as static
from napari_iclass.core.models.varying.fit import UnmixedPictures
from napari_iclass.core.solve.fit import Record
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix

FITTED_FRAMES = 96  # the PSFs are learnt from so many at most; the images use all
TYPICAL_ITERATIONS = 12  # of the search for one more plane, for the progress bar
CUT_SHORT = Doubt(
    "unsettled",
    "the run ended before the search for further planes did. Continue, or allow more iterations.",
    certain=False,
)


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

    solver, cache = PlaneSolver(matrix.fitted, FITTED_FRAMES), PreviewCache(matrix)
    stages = itertools.islice(search(solver, ordinary.correction), limit - done)
    for iteration, stage in enumerate(stages, done + 1):
        record = Record(iteration, stage.change, None, len(solver.fitted))
        snapshot = replace(first, record=record, iterations_left=0)
        if len(stage.planes) > 1:
            power = sum(plane.power * np.maximum(plane.weight, 0) for plane in stage.planes)
            snapshot = replace(
                snapshot,
                converged=True,
                pictures=UnmixedPictures(first, solver.sweeps.to_device(np.asarray(power)), ordinary, cache),
                finish=partial(deep_solution, matrix, ordinary, solver, stage.planes),
            )
        elif stage.last and (haze := haze_advice(matrix, ordinary)):
            snapshot = _doubted(snapshot, Doubt(haze.cause, haze.sentence, certain=False))
        yield snapshot if stage.last else _unfinished(snapshot, limit)


def _unfinished(snapshot: Snapshot, limit: int) -> Snapshot:
    """One with some of the search still to come."""
    left = min(snapshot.iterations_left + TYPICAL_ITERATIONS, limit - snapshot.record.iteration)
    return _doubted(replace(snapshot, iterations_left=left, converged=False), CUT_SHORT)


def _doubted(snapshot: Snapshot, doubt: Doubt) -> Snapshot:
    def finish(history: Sequence[Record], progress: Progress) -> Solution:
        solution = snapshot.finish(history, progress)
        if (verdict := solution.verdict).reliable:
            verdict = verdict_of(doubt, verdict.figure, verdict.threshold)
        return replace(solution, verdict=verdict, converged=snapshot.converged)

    return replace(snapshot, finish=finish)
