"""The frames of a run as they are held for solving: whole, or ready to be cut into tiles."""

from functools import partial

import numpy as np

from napari_iclass.backends.base import Backend
from napari_iclass.backends.batches import Batches
from napari_iclass.core.frames.cleaning import CleanFrames
from napari_iclass.core.frames.selection import Selection
from napari_iclass.core.imaging.solution import Tile
from napari_iclass.core.memory_plan import Mode
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.steadying import Steadier, Steps
from napari_iclass.core.tiles.cutting import TiledField
from napari_iclass.core.tiles.layout import lay_tiles


class WholeField:
    def __init__(self, matrix: ReflectionMatrix) -> None:
        self.whole, self.backend = matrix, matrix.backend
        self.count = matrix.spectra.count  # the frames, or the singular components that stand in for them

    def matrix(self, tile: Tile) -> ReflectionMatrix:
        return self.whole

    def frame_spectrum(self, tile: Tile, position: int) -> np.ndarray:
        """The spectrum of one frame less the mean of all, in camera counts."""
        return self.whole.spectra.frame(position) * self.whole.spectra.scale


Field = WholeField | TiledField


def load_field(
    clean: CleanFrames,
    selection: Selection,
    batches: Batches,
    backend: Backend,
    mode: Mode,
    steps: Steps | None,
) -> tuple[Field, Steps]:
    """With the doubtful steps that were taken, which are chosen unless `steps` says which to repeat.

    This reads the stack for the last time: it may vanish or change afterwards. The field is solved on
    `backend`. Frames that are cut into tiles need `batches` of the host.
    """
    shape, settings, progress = selection.output_shape, selection.settings, batches.progress
    steadier = Steadier(clean, shape, settings, mode == "scratch", batches)
    if len(lay_tiles(shape, settings.tile, settings.tile_overlap)) > 1:
        frames, steps = steadier.frames(steps)
        return TiledField(frames, shape, settings, backend, mode, progress), steps
    spectra, steps = batches.attempt(partial(steadier.spectra, steps))
    batches.finish()
    return WholeField(ReflectionMatrix.of(spectra, settings, backend, mode, progress)), steps
