"""The fit of one PSF, as snapshots."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.finishing import finish
from napari_iclass.core.solve.matrix import ReflectionMatrix


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
    cache = PreviewCache(matrix)
    for state in matrix.fit(start):
        finishing = partial(finish, matrix, state)
        yield Snapshot(
            state.record, state.iterations_left, state.converged, Previews(state, cache), finishing
        )
