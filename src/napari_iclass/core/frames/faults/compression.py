"""JPEG compression, recognised from the pixels, so also after the frames were saved again or cropped."""

import numpy as np
from scipy import ndimage

from napari_iclass.core.frames.repairs import Fault

BLOCK = 8
PATCH_SIDE = 104  # about 150 blocks
MAX_LEVELS = 256
ROUNDING = 0.6  # levels: twice the noise that rounding the pixels adds to a coefficient
MAX_SURVIVORS = 0.85  # on the grid, of those off it. Uncompressed frames give 0.97 or more

_places = np.arange(BLOCK)
COSINES = np.cos(np.pi * np.outer(_places + 0.5, _places) / BLOCK) * np.where(_places, 0.5, 0.125**0.5)


def find_compression(sample: np.ndarray, quantum: float) -> Fault | None:
    """JPEG sets many cosine coefficients of each 8×8 block to zero, which shows on its own grid alone."""
    if min(sample.shape[1:]) < 3 * BLOCK or not 0 < np.ptp(sample[0]) < MAX_LEVELS * quantum:
        return None
    # Dark parts may be blank, so look where the light is.
    light = sample[0] - sample[0].min()
    middle = np.array(ndimage.center_of_mass(light), int)
    top, left = np.minimum(middle - PATCH_SIDE // 2, np.subtract(light.shape, PATCH_SIDE)).clip(0)
    patches = sample[:, top : top + PATCH_SIDE, left : left + PATCH_SIDE]
    patches = patches[: max(2, 2 * PATCH_SIDE**2 // patches[0].size)] / quantum
    survivors = np.zeros((BLOCK, BLOCK), int)  # the coefficients above zero, for each place of the grid
    for column in range(BLOCK):
        across = _cosines(patches, column).swapaxes(1, 2)
        survivors[column] = [np.count_nonzero(abs(_cosines(across, row)) > ROUNDING) for row in range(BLOCK)]
    column, row = divmod(int(survivors.argmin()), BLOCK)
    off_grid = np.delete(np.delete(survivors, column, 0), row, 1).min()
    if survivors.min() > MAX_SURVIVORS * off_grid - 4 * np.sqrt(off_grid) - 1:
        return None
    return Fault(
        "compression",
        "The frames show the 8×8 blocks of JPEG compression, which has removed fine detail.",
        "Save the recording as TIFF or in another lossless format.",
    )


def _cosines(patches: np.ndarray, start: int) -> np.ndarray:
    """The cosine transform of each block along the last axis. Every start gives equally many blocks."""
    length = (patches.shape[2] // BLOCK - 1) * BLOCK
    blocks = patches[..., start : start + length].reshape(-1, BLOCK)
    return (blocks @ COSINES.astype(np.float32)).reshape(*patches.shape[:2], length)
