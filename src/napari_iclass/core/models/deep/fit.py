"""Planes at several depths. The ordinary fit comes first, and stands unless a second plane is confirmed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.verdict import Doubt, Verdict
from napari_iclass.core.models.deep.advice import haze_advice
from napari_iclass.core.models.deep.finishing import deep_solution
from napari_iclass.core.models.deep.search import search
from napari_iclass.core.models.deep.solver import PlaneSolver
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.fit import continued
from napari_iclass.core.solve.history import Record
from napari_iclass.core.solve.matrix import ReflectionMatrix

FITTED_FRAMES = 96  # the PSFs are learnt from so many at most; the images use all
TYPICAL_ITERATIONS = 12  # of the search for one more plane, for the progress bar
CUT_SHORT = Doubt(
    "unsettled",
    "the run ended before the search for further planes did. Continue, or allow more iterations.",
    certain=False,
)


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None) -> Iterator[Snapshot]:
    return continued(matrix, start, _searched, TYPICAL_ITERATIONS, partial(_unless_in_doubt, CUT_SHORT))


def _searched(matrix: ReflectionMatrix, last: Snapshot, ordinary: Solution) -> Iterator[Snapshot]:
    solver, cache = PlaneSolver(matrix.fitted, FITTED_FRAMES), PreviewCache(matrix)
    centred = solver.sweeps.to_device(matrix.fitted.on_working_grid(ordinary.correction))
    for iteration, stage in enumerate(search(solver, ordinary.correction), last.record.iteration + 1):
        record = Record(iteration, stage.change, None, len(solver.fitted))
        snapshot = replace(last, record=record, iterations_left=0 if stage.last else TYPICAL_ITERATIONS)
        if len(stage.planes) > 1:
            power = np.asarray(sum(plane.power * np.maximum(plane.weight, 0) for plane in stage.planes))
            pictures = Previews(cache, iteration, centred, solver.sweeps.to_device(power), unmixed=True)
            solve = partial(deep_solution, matrix, ordinary, solver, stage.planes)
            snapshot = replace(snapshot, converged=True, pictures=pictures, solve=solve)
        elif stage.last and (haze := haze_advice(matrix, ordinary)):
            snapshot = snapshot.rejudged(partial(_unless_in_doubt, haze))
        yield snapshot


def _unless_in_doubt(doubt: Doubt, verdict: Verdict) -> Verdict:
    return verdict.doubted(doubt) if verdict.reliable else verdict
