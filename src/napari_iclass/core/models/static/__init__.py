"""One PSF, fixed over the field and in time, under speckled light: frame = PSF * (sample · speckle)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from napari_iclass.core.models.protocol import Advice, Model

if TYPE_CHECKING:
    import numpy as np

    from napari_iclass.core.imaging.solution import Solution
    from napari_iclass.core.models.snapshot import Snapshot
    from napari_iclass.core.solve.matrix import ReflectionMatrix


class Static(Model):
    name = "static"
    chosen_by = {"scatterer": "static", "sample": "still"}
    needs = {}
    reweightings = "restored", "balanced", "image", "frames"
    refines_default = False
    cures = ("speckled_light",)

    def fit(self, matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
        from napari_iclass.core.models.static.fit import snapshots

        return snapshots(matrix, start)

    def advise(self, matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Advice | None:
        from napari_iclass.core.models.static.fit import advise

        return advise(matrix, solution, tick)


MODEL = Static()
