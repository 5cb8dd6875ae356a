"""Light from another depth that is imaged along with the sample, because both PSFs have an unscattered core.

The faint speckle around that core still differs, so only the sample's own light carries the pattern of it.
"""

import numpy as np

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import distances, energy, gaussian_filter, radius, regrid
from napari_iclass.core.rings import Rings
from napari_iclass.core.solve.matrix import ReflectionMatrix

FRAMES, BAND = 32, (0.15, 0.8)  # shares of the band
CORE, PATCH, REACH = 4, 3, 1.0  # working pixels of the core and of a part of the sample; halos
# Simulated with a ballistic share of 0.3, haze under filaments gave 0 to 0.35, and flat samples 0.38 up.
MIN_EVENNESS = 0.3
MIN_REPEAT = 0.4  # the correlation of the two halves; haze gave 0.5 and more, and noise under 0.15


def haze_is_imaged(matrix: ReflectionMatrix) -> bool:
    """Whether a quarter of the sharp light lacks the pattern, in both halves of the frames alike.

    The pattern is the ripple on one half's power spectrum. How strongly a place carries it in the other half
    is Σ u · (ripple * u) / Σ u², over the whitened frames u and the pixels around.
    """
    cpu, spectra, shape = CpuBackend(), matrix.spectra, matrix.working
    reach = REACH * matrix.whitening.halo * shape[0] / matrix.shape[0]
    if reach < 2 * CORE:  # clear optics, whose only pattern is the sample's own
        return False
    rings, lag = Rings(shape, even=True), distances(shape)
    level = rings.spread(rings.mean(regrid(np, spectra.power, matrix.shape, shape)))
    share = radius(shape) * (shape[0] / matrix.shape[0] / (matrix.whitening.band or 0.5))
    gain = divide((share > BAND[0]) & (share < BAND[1]), np.sqrt(level))
    window = (1 - np.exp(-np.minimum((lag / CORE) ** 4, 15))) * np.exp(-np.minimum((lag / reach) ** 4, 15))

    def whitened(position: int) -> np.ndarray:
        return regrid(np, spectra.frame(position), matrix.shape, shape) * gain

    halves = range(min(spectra.count, FRAMES))[::2], range(min(spectra.count, FRAMES))[1::2]
    sums = np.zeros((2, 2, *shape), np.float32)
    for (carried, light), teaching, tested in zip(sums, halves, halves[::-1], strict=True):
        power = np.asarray(sum(energy(whitened(position)) for position in teaching))
        ripple = (divide(power, rings.spread(rings.mean(power))) - 1) * (gain > 0)
        ripple = cpu.rfft2(cpu.irfft2(ripple, shape) * window).real
        for spectrum in map(whitened, tested):
            frame = cpu.irfft2(spectrum, shape)
            carried += frame * cpu.irfft2(spectrum * ripple, shape)
            light += frame * frame
    sums = cpu.irfft2(cpu.rfft2(sums) * gaussian_filter(shape, PATCH), shape)
    light = sums[:, 1].sum(axis=0)
    lit = light > light.mean()
    first, second = divide(sums[:, 0, lit], light[lit])
    order = np.argsort(first + second)
    low, high = np.interp(
        [0.25, 0.9], np.cumsum(light[lit][order]) / light[lit].sum(), (first + second)[order]
    )
    return bool(low < MIN_EVENNESS * high and np.corrcoef(first, second)[0, 1] > MIN_REPEAT)
