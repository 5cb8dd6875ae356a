"""One PSF, fixed over the field and in time, under speckled light: frame = PSF * (sample · speckle)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from napari_iclass.core.models.protocol import Model

if TYPE_CHECKING:
    import numpy as np

    from napari_iclass.core.models.snapshot import Snapshot
    from napari_iclass.core.solve.matrix import ReflectionMatrix


class Static(Model):
    name = "static"
    chosen_by = {"scatterer": "static", "sample": "still"}
    needs = {}
    reweightings = "restored", "balanced", "image", "frames"
    cures = ("light_unsteady",)

    def fit(self, matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
        from napari_iclass.core.models.static.fit import snapshots

        return snapshots(matrix, start)


MODEL = Static()
