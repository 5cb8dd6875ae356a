"""An iris, or an endoscope's round field, before the camera. What it hides is unseen, not dark.

A scatterer blurs every edge of the sample. So where smooth light ends at a sharp rim, with none at all
beyond, the rim lies on the camera's side of the scatterer.
"""

import numpy as np
from scipy import ndimage

from napari_iclass.core.frames import masks

MIN_SIDE, BINNED_SIDE = 48, 128  # larger frames are binned to between this side and twice as much
DARK = 0.01  # of the brightest light; a rim that is lit less did no harm in simulations
NOISE_DEVIATIONS = 4
MIN_HIDDEN = 0.01  # of the frame
# Bands along the rim, in binned pixels from it. The light at the rim is compared with that on both sides.
OUTSIDE, RIM, INSIDE = -2, (3, 5), (9, 13)
# No halo does both: a Gaussian one's tail falls by about the same factor over each of the two steps.
MAX_OUTSIDE = 0.03  # the rms of the outside's light, over the rim's light
MIN_RIM = 0.4  # the rim's light over the inside's
MAX_ROUGHNESS = 0.12  # of the light; behind simulated scatterers it is under 0.08, and with none over 0.2
RAMP_END = 0.3  # of the steepest step of the light across the rim


def find_field_stop(sample: np.ndarray) -> np.ndarray | None:
    """A mask of what is hidden or dimmed, from a few (frame, y, x) frames."""
    height, width = sample.shape[1:]
    if min(height, width) < MIN_SIDE:
        return None
    size = max(min(height, width) // BINNED_SIDE, 1)
    rows, columns = height // size, width // size
    mean = sample.mean(0)[: rows * size, : columns * size]
    mean = mean.reshape(rows, size, -1).mean(1).reshape(rows, columns, size).mean(2)
    smooth = ndimage.uniform_filter(mean, 3)
    dark = smooth <= np.quantile(smooth, 2 * MIN_HIDDEN)
    light = mean - mean[ndimage.binary_dilation(dark)].mean()
    noise = np.std(mean[dark] - smooth[dark])
    pieces = masks.pieces(light > max(DARK * light.max(), NOISE_DEVIATIONS * noise))
    if not pieces.any():
        return None
    lit = ndimage.binary_fill_holes(pieces == 1 + np.bincount(pieces.ravel())[1:].argmax())
    if not 1 - lit.mean() > MIN_HIDDEN:
        return None
    depth = ndimage.distance_transform_edt(lit) - ndimage.distance_transform_edt(~lit)
    if depth.max() < INSIDE[1] or depth.min() > OUTSIDE - 1:
        return None

    def band(start: float, stop: float) -> float:
        return float(light[(depth > start) & (depth <= stop)].mean())

    well_inside = depth > RIM[1]
    roughness = np.std((ndimage.gaussian_filter(light, 1) - ndimage.gaussian_filter(light, 2.5))[well_inside])
    if (
        np.std(smooth[depth <= OUTSIDE]) > MAX_OUTSIDE * band(*RIM)
        or band(*RIM) < MIN_RIM * band(*INSIDE)
        or roughness > MAX_ROUGHNESS * light[well_inside].mean()
    ):
        return None
    steps = np.diff([0, *(band(start, start + 1) for start in range(INSIDE[0]))])
    ramp = 1 + np.flatnonzero(steps > RAMP_END * steps.max())[-1]
    hidden = (depth <= ramp + 0.5).repeat(size, 0).repeat(size, 1)
    return np.pad(hidden, [(0, height - rows * size), (0, width - columns * size)], "edge")
