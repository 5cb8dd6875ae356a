"""Whether all parts of the field see one PSF.

The whole field's power spectrum has been whitened. Under one PSF that whitens each part's too; under several,
each part keeps a pattern of its own, which shows as side peaks of its autocorrelation.
"""

import numpy as np

from napari_iclass.core.grid import TINY, cpu, distances, divide, energy
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.edges import tukey

PARTS = 3  # along each side of the field
MAX_SIDE = 96  # of a part, in working pixels. Ghosts further apart are so many that the skew shows them
PIXELS, FRAMES = 1_000_000, (4, 12)  # the pixels that are looked at in all, and the fewest and most frames
OWN_PEAK = 3.5  # working pixels, within which the sample's shape decides the autocorrelation


def psf_variation(matrix: ReflectionMatrix, correction: np.ndarray) -> float:
    """The share of the parts' autocorrelation that is their own, and that two sets of frames agree on.

    That is Σ w · own₁ · own₂ / Σ w · a₁ · a₂ over the parts and lags, where a is a part's normalised
    autocorrelation in one set, own is a less that of all parts, and w the part's light.
    It is 0 for one PSF, and nears 1 for many. The frames must be independent.
    """
    spectra, shape = matrix.spectra, matrix.working
    height, width = (min(side // 2, MAX_SIDE) for side in shape)
    count = min(int(np.clip(PIXELS // (shape[0] * shape[1]), *FRAMES)), spectra.count)
    if count < FRAMES[0] or min(height, width) < 4 * OWN_PEAK:
        return 0.0
    # In a large field the parts are spread over it, but stay clear of its edges.
    tops, lefts = (
        np.linspace(side / 4, 3 * side / 4, PARTS).astype(int) - size // 2
        for side, size in zip(shape, (height, width), strict=True)
    )
    window, gain = np.outer(tukey(height, 0.6), tukey(width, 0.6)), correction * matrix.whitening.gain
    powers = np.zeros((2, PARTS**2, height, width // 2 + 1), np.float32)
    for turn, position in enumerate(spectra.spread(count)):
        frame = cpu.irfft2(matrix.on_working_grid(spectra.frame(position) * gain), shape)
        parts = np.array([frame[top : top + height, left : left + width] for top in tops for left in lefts])
        powers[2 * turn // count] += energy(cpu.rfft2(parts * window))

    lags = cpu.irfft2(powers, (height, width)).astype(np.float64)
    light = lags[:, :, :1, :1] + TINY
    own = lags / light - lags.sum(1, keepdims=True) / light.sum(1, keepdims=True)
    weight = light.sum(0)
    shared = np.sum(weight * own[0] * own[1] * (distances((height, width)) > OWN_PEAK))
    return float(divide(shared, np.sum(weight * (lags / light).prod(0))))
