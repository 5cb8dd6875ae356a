"""The local fit, as snapshots. The ordinary fit comes first, and stands unless local PSFs beat it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.fit import continued
from napari_iclass.core.models.varying.checks import after_search, cut_short
from napari_iclass.core.models.varying.finishing import local_solution
from napari_iclass.core.models.varying.search import GridSearch
from napari_iclass.core.solve.history import Record
from napari_iclass.core.solve.matrix import ReflectionMatrix

TYPICAL_ITERATIONS, LAST_ITERATIONS = 70, 8  # of the local fit, for the progress bar


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None) -> Iterator[Snapshot]:
    return continued(matrix, start, _searched, TYPICAL_ITERATIONS, cut_short)


def _searched(matrix: ReflectionMatrix, last: Snapshot, ordinary: Solution) -> Iterator[Snapshot]:
    cache, fitted = PreviewCache(matrix), matrix.fitted
    centred = fitted.sweeps.to_device(fitted.on_working_grid(ordinary.correction))
    for state in GridSearch(fitted, ordinary.verdict.cause == "uneven_focus").run(ordinary.correction):
        iteration = last.record.iteration + state.iteration
        record = Record(iteration, state.change, state.current.figure, state.frames)
        left = 0 if state.converged else max(TYPICAL_ITERATIONS - state.iteration, LAST_ITERATIONS)
        snapshot = replace(last, record=record, iterations_left=left)
        if state.best.varies:
            pictures = Previews(cache, iteration, centred, state.best.estimate.power, unmixed=True)
            solve = partial(local_solution, matrix, ordinary, state)
            snapshot = replace(snapshot, converged=True, pictures=pictures, solve=solve)
        yield snapshot.rejudged(partial(after_search, local=state.best.varies))
