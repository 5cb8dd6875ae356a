"""The fit of one PSF, as snapshots."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.models.protocol import Advice
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.finishing import finish
from napari_iclass.core.solve.matrix import ReflectionMatrix

SPECKLED_LIGHT = Advice(
    "speckled_light",
    "it is the light that changes between frames, and not the scatterer. Set the scatterer to static, which "
    "gave a reliable image in a trial.",
    condemns=True,
)


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
    cache = PreviewCache(matrix)
    for state in matrix.fit(start):
        finishing = partial(finish, matrix, state)
        yield Snapshot(
            state.record, state.iterations_left, state.converged, Previews(state, cache), finishing
        )


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Advice | None:
    if solution.verdict.cause != "light_unsteady":
        return None
    for snapshot in snapshots(matrix):  # noqa: B007
        tick()
    return SPECKLED_LIGHT if snapshot.finish((), lambda *_: tick()).verdict.reliable else None
