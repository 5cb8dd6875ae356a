"""One fixed PSF, and a sample that moves or flares under steady light: frame = PSF * its own sample."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from napari_iclass.core.models.protocol import Advice, Model

if TYPE_CHECKING:
    import numpy as np

    from napari_iclass.core.imaging.solution import Solution
    from napari_iclass.core.models.snapshot import Snapshot
    from napari_iclass.core.solve.matrix import ReflectionMatrix

SAMPLE_FRAMES = 32  # spread over the film, on which the correction is refined
RESTORING_IMAGES = 24  # float32 images that the restoration of a frame holds at once


class Moving(Model):
    name = "moving"
    chosen_by = {"scatterer": "static", "sample": "moving"}
    aligns = False  # the movement is what it shows
    levels = False  # and so is its brightness
    must_stop = True  # each stage follows the end of another
    reweightings = ("balanced",)
    uncorrected = "mean frame"
    cures = ("sample_moves",)

    def fit(self, matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
        from napari_iclass.core.models.moving.fit import snapshots

        return snapshots(matrix, start)

    def advise(self, matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Advice | None:
        from napari_iclass.core.models.moving.checks import advise

        return advise(matrix, solution, tick)

    def working_bytes(self, count: int, pixels: int) -> int:
        return 4 * pixels * (min(count, SAMPLE_FRAMES) + RESTORING_IMAGES)


MODEL = Moving()
