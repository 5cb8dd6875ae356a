"""The frames of a run as they are held for solving: whole, or ready to be cut into tiles."""

import numpy as np

from napari_iclass.core.imaging.solution import Tile
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.tiles.cutting import TiledField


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
