"""One PSF, fixed over the field and in time, under speckled light."""

from collections.abc import Iterator
from functools import partial

from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.imaging.solution import Tile
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.finishing import finish
from napari_iclass.core.solve.matrix import ReflectionMatrix


def snapshots(matrix: ReflectionMatrix) -> Iterator[Snapshot]:
    cache, tile = PreviewCache(matrix), Tile(0, 0, *matrix.shape)
    for state in matrix.fit():
        finishing = partial(finish, matrix, tile, state)
        yield Snapshot(
            state.record, state.iterations_left, state.converged, Previews(state, cache), finishing
        )
