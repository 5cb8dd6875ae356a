"""A colour camera's raw frames, in which the four pixels of each 2×2 cell differ in sensitivity."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_iclass.core.frames.readout import SITES, Mosaic

BLOCK = 8  # pixels a side over which each site is averaged, against noise
MIN_IMBALANCE = 1.08  # strongest over weakest site; the columns of a grey sensor differ by a few percent
MIN_LIT_BLOCKS = 6
MIN_GAIN = 0.02  # of the strongest site's, so that an unlit one is not divided by zero


def find_mosaic(sample: np.ndarray) -> Mosaic | None:
    """Look at a few frames. Their differences are free of hot pixels and of the sensor's fixed pattern."""
    if min(sample.shape[1:]) < 2 * BLOCK:
        return None
    spreads = [sample[0][site].std() for site in SITES]
    if max(spreads) <= np.sqrt(MIN_IMBALANCE) * min(spreads):
        return None
    pairs = [_site_means(a - b) for a, b in pairwise(sample[:5])]
    recorded, light = np.concatenate(pairs, axis=2)
    weights = np.square(light, dtype=np.float64).mean(0)
    if weights.sum() ** 2 <= MIN_LIT_BLOCKS * np.sum(weights**2):
        return None
    gains, doubts = np.transpose([_slope(*site) for site in zip(light, recorded, strict=True)])
    tolerance = max(1 / 4, weights.sum() / np.linalg.norm(weights) / 20)  # many blocks make up for noise
    if gains.max() < MIN_IMBALANCE * gains.min() or doubts.max() > np.ptp(gains) * tolerance:
        return None
    # Sharp emitters on an even grid also favour one site, but leave the next cell dark.
    strongest = (sample[0] - sample[-1])[SITES[gains.argmax()]]
    if np.mean(strongest[1:] * strongest[:-1]) < 0.1 * np.mean(strongest**2):
        return None
    gains = np.maximum(gains, MIN_GAIN * gains.max())
    recorded, light = _site_means(sample.mean(0))
    return Mosaic(gains, np.median(recorded - gains[:, None] * light, axis=1))


def _site_means(image: np.ndarray) -> np.ndarray:
    """(2, site, block): what each site recorded, and the mean of all four sites at the same places."""
    rows, columns = (side // BLOCK for side in image.shape)
    both = np.stack([image, _smoothed(image)])[:, : rows * BLOCK, : columns * BLOCK]
    blocks = (2, rows, BLOCK // 2, columns, BLOCK // 2)
    return np.stack([both[site].reshape(blocks).mean((2, 4)).reshape(2, -1) for site in SITES], axis=1)


def _slope(light: np.ndarray, recorded: np.ndarray) -> tuple[float, float]:
    """The gain, fitted without outliers such as cosmic rays, and the typical scatter of blocks about it."""
    lit = light != 0
    if not lit.any():
        return 0.0, np.inf
    ratios, weights = recorded[lit] / light[lit], np.square(light[lit], dtype=np.float64)
    weights = np.minimum(weights, np.sort(weights)[-MIN_LIT_BLOCKS:][0])
    median = partial(np.quantile, q=0.5, weights=weights, method="inverted_cdf")
    errors = np.abs(ratios - median(ratios))
    scatter = float(median(errors))
    return float(np.average(ratios, weights=weights * (errors <= 5 * scatter))), scatter


def _smoothed(image: np.ndarray) -> np.ndarray:
    """A blur that takes a quarter from each site, wherever it is centred."""
    for axis in (0, 1):
        image = ndimage.correlate1d(image, [0.25, 0.5, 0.25], axis, mode="mirror")
    return image
