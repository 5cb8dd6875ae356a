"""A PSF that differs over the field, under speckled light: frame_m = Σ_k PSF_k * (tent_k · emission_m).

Each node k of a grid has a PSF, and a tent that falls linearly from 1 there to 0 at its neighbours.
"""

from napari_iclass.core.models.protocol import Model

# A grid's windows cover the field this many times: at most, and behind a halo that is narrow for its field.
# The halo is not known in advance, so only a small field is planned for any; see `GridSearch._shortfall`.
MAX_REDUNDANCY, NARROW_REDUNDANCY, SMALL_FIELD = 24, 6, 200**2
OTF_SETS = 10  # as measured: the fit holds so many arrays for each window, and one for each frame of a batch
BATCH_PIXELS = 2**18  # enough to hide the cost of each call, and a node's part still fits a core's cache
PSFS_FILE = "local_psfs.tif"


class Varying(Model):
    name = "varying"
    chosen_by = {"scatterer": "varying", "sample": "still"}
    must_stop = True  # the local fit follows the static one
    reweightings = "restored", "balanced"
    files = (PSFS_FILE,)
    data = "local_psfs:LocalPsfs"
    cures = ("psf_varies",)
    stacks = 1  # the corrected frames

    def working_bytes(self, count: int, pixels: int) -> int:
        area = max(NARROW_REDUNDANCY * pixels, MAX_REDUNDANCY * min(pixels, SMALL_FIELD))
        return window_bytes(area, count, pixels)


def window_bytes(area: float, count: int, pixels: int) -> int:
    """The memory for a grid whose windows have this `area` in all, and `count` frames of `pixels`."""
    return int(4 * area * (OTF_SETS + min(max(BATCH_PIXELS // pixels, 1), count)))


MODEL = Varying()
