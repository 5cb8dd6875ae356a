"""A PSF that differs over the field, under speckled light."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from napari_iclass.core.models.protocol import Model

if TYPE_CHECKING:
    import numpy as np

    from napari_iclass.core.imaging.solution import ModelData
    from napari_iclass.core.models.snapshot import Snapshot
    from napari_iclass.core.solve.matrix import ReflectionMatrix

# The local fit's windows cover the field up to about so many times. It holds this many sets of their OTFs
# at once, and one more set for each frame of a batch.
MAX_REDUNDANCY, OTF_SETS = 24, 9
# Enough to hide the cost of each call, and a node's part still fits a core's cache.
BATCH_PIXELS = 2**18
PSFS_FILE = "local_psfs.tif"


class Varying(Model):
    name = "varying"
    chosen_by = {"scatterer": "varying", "sample": "still"}
    must_stop = True  # the local fit follows the static one
    reweightings = "restored", "balanced"
    files = (PSFS_FILE,)
    cures = "psf_varies", "faint_focus", "blurred"
    stacks = 1  # the corrected frames

    def fit(self, matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
        from napari_iclass.core.models.varying.fit import snapshots

        return snapshots(matrix, start)

    def working_bytes(self, count: int, pixels: int) -> int:
        batch = min(max(BATCH_PIXELS, pixels), count * pixels)
        return 4 * MAX_REDUNDANCY * (OTF_SETS * pixels + batch)

    def data_type(self) -> type[ModelData]:
        from napari_iclass.core.models.varying.local_psfs import LocalPsfs

        return LocalPsfs


MODEL = Varying()
