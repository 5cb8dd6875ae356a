"""The fit of one PSF, as snapshots: alone, or as the first stage of another model's."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from napari_iclass.backends.threads import ignore_progress
from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import IN_THE_FRAMES
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.finishing import finish
from napari_iclass.core.solve.fit import fit
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
    cache = PreviewCache(matrix)
    for state in fit(matrix, start):
        pictures = Previews(cache, state.record.iteration, state.iterate.tried, state.iterate.power)
        solve = partial(finish, matrix, state)
        yield Snapshot(state.record, state.iterations_left, state.converged, pictures, solve)


def continued(
    matrix: ReflectionMatrix,
    start: np.ndarray | None,
    search: Callable[[ReflectionMatrix, Snapshot, Solution], Iterator[Snapshot]],
    typical_iterations: int,
    cut_short: Callable[[Verdict], Verdict],
) -> Iterator[Snapshot]:
    """The ordinary fit, and then a `search` that goes on from its last snapshot and its solution.

    `cut_short` amends the verdict of a run that ends before the search does.
    """
    limit = matrix.settings.iterations

    def unfinished(snapshot: Snapshot, to_come: int) -> Snapshot:
        left = min(snapshot.iterations_left + to_come, limit - snapshot.record.iteration)
        return replace(snapshot, iterations_left=left, converged=False).rejudged(cut_short)

    for last in snapshots(matrix, start):
        if last.iterations_left:
            yield unfinished(last, typical_iterations)
    ordinary = last.solve(ignore_progress)
    last = replace(last, solve=lambda _: ordinary)
    if ordinary.verdict.cause in IN_THE_FRAMES or not can_hold_out(matrix.fitted.spectra):
        yield last
        return
    yield unfinished(last, typical_iterations)
    for snapshot in itertools.islice(search(matrix, last, ordinary), limit - last.record.iteration):
        yield unfinished(snapshot, 0) if snapshot.iterations_left else snapshot
