"""A sample with planes at several depths: frame = Σ PSF_k * (plane_k · speckle_k), for the planes k."""

import numpy as np

from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.core.models.protocol import Model

PLANES_FILE = "planes.ome.tif"
MAX_PLANES = 8
IMAGES_PER_PLANE = 20  # float32: its OTF, weight and filter, the sums of a pass, and its solution
BATCH_PIXELS = 2**17


class Deep(Model):
    name = "deep"
    chosen_by = {"scatterer": "static", "sample": "deep"}
    must_stop = True  # the search for further planes follows the static fit
    reweightings = "restored", "balanced"
    files = (PLANES_FILE,)
    data = "planes:Planes"
    cures = ("other_depth",)
    stacks = 2  # the frames of two planes; those of any more go to scratch files

    def working_bytes(self, count: int, pixels: int) -> int:
        batch = min(max(BATCH_PIXELS, pixels), count * pixels)
        return 4 * MAX_PLANES * (IMAGES_PER_PLANE * pixels + 3 * batch)


def describe_planes(verdicts: tuple[Verdict, ...], depths: np.ndarray | None, unit: str = "rad") -> list[str]:
    """A few words on each plane: its number from 1, its depth and its verdict."""
    places = ["an unknown depth"] * len(verdicts) if depths is None else [f"{z:.1f} {unit}" for z in depths]
    return [f"Plane {at + 1} at {places[at]}: {verdict.word}." for at, verdict in enumerate(verdicts)]


MODEL = Deep()
