"""What the recording lost for good, by saturation or by JPEG compression. It can only be named."""

import math

import numpy as np
from scipy import ndimage

from napari_iclass.core.frames.repairs import Fault
from napari_iclass.core.frames.statistics import FrameStatistics

BLOCK = 8
PATCH_SIDE = 104  # about 150 blocks
MAX_LEVELS = 256
ROUNDING = 0.6  # levels: twice the noise that rounding the pixels adds to a coefficient
MAX_SURVIVORS = 0.85  # on the grid, of those off it. Uncompressed frames give 0.97 or more

_places = np.arange(BLOCK)
COSINES = np.cos(np.pi * np.outer(_places + 0.5, _places) / BLOCK) * np.where(_places, 0.5, 0.125**0.5)


def find_saturation(frames: FrameStatistics, pixels: int) -> Fault | None:
    ceiling, count = float(frames.high.max()), int(frames.pixels_at_ceiling.sum())
    full_scale = ceiling in {2.0**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)}
    # Dim integer frames pile up at their top value by chance.
    piled_up = count >= 20 and (ceiling >= 200 or not ceiling.is_integer() or ceiling == 1.0)
    if not (full_scale or piled_up):
        return None
    share = count / (pixels * len(frames))
    # A one-bit camera counts single photons, and learns most when four fifths of its pixels fire.
    one_bit = ceiling in (1, 255) and math.isclose(frames.level.mean(), share * ceiling, rel_tol=0.1)
    if one_bit and share < 0.8:
        return None
    tally = f" ({share:.1%} of all values)" if share >= 0.001 else ""
    seen = f"Saturated pixels: {count} reach {ceiling:g}{tally}, which distorts the result."
    return Fault("saturation", seen, "Shorten the exposure.", share)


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
