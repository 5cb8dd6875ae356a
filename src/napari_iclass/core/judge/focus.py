"""Where in the field the corrected frames are in focus, and whether all its parts see one PSF.

Speckle that is seen sharply flares upwards; seen through a wrong correction it swings as far down as up.
The fit looks only at squares, so it cannot have made this skew, not even in the frames that it saw.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.core.grid import (
    TINY,
    Cells,
    cpu,
    distances,
    divide,
    energy,
    gaussian_filter,
    interpolation,
)
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device_alongside
from napari_iclass.core.spectra.edges import tukey

PIXELS, FRAMES = 2_000_000, (4, 24)  # the pixels that are looked at in all, and the fewest and most frames
CELLS, WINDOW = 32, 1.5  # cells: along a side of the field, and in the blur over them
NO_SKEW, FULL_SKEW = 0.2, 0.85  # of speckle that is wholly out of focus, and wholly in it
FAINT_CELL = 0.1  # of the mean light
LOST_SKEW, BEST_SHARE = 0.4, 0.1  # light is lost under this share of the skew that this share of it reaches
COARSEST = 0.1  # of the band: the halo's blur flares upwards too, so it is filtered out

PARTS = 3  # along each side of the field
MAX_SIDE = 96  # of a part, in working pixels. Ghosts further apart are so many that the skew shows them
OWN_PEAK = 3.5  # working pixels, within which the sample's shape decides the autocorrelation


@dataclass(frozen=True)
class Focus:
    skew: np.ndarray  # Σx³ / Σ|x|³ around each cell: about 0.7 in focus, 0 out of it
    light: np.ndarray  # each cell's share of the frames' energy above their noise
    changes: float  # the whole field's skew, for the differences between frames alone

    @property
    def typical(self) -> float:
        return float(np.sum(self.skew * self.light))

    @property
    def extent(self) -> float:
        """The rms radius of the bright part of the light, as a share of the field."""
        weights = np.square(self.light).ravel() + TINY
        places = np.indices(self.light.shape).reshape(2, -1) / np.array(self.light.shape)[:, None]
        return float(np.trace(np.cov(places, aweights=weights, ddof=0))) ** 0.5

    @property
    def lost(self) -> float:
        """The share of the light that is out of focus, where other light is in it."""
        best = np.quantile(self.skew, 1 - BEST_SHARE, weights=self.light + TINY, method="inverted_cdf")
        return float(self.light[self.skew < LOST_SKEW * best].sum())

    def picture(self, shape: Shape) -> np.ndarray:
        """From 0 to 1. The faint halo around bright features is skewed too, so faint cells count less."""
        light = ndimage.gaussian_filter(self.light, WINDOW)
        cells = np.clip((self.skew - NO_SKEW) / (FULL_SKEW - NO_SKEW), 0, 1)
        cells *= np.minimum(divide(light, FAINT_CELL * light.mean()), 1)
        down, across = (
            interpolation(nodes=(np.arange(count) + 0.5) * side / count - 0.5, places=np.arange(side))
            for side, count in zip(shape, cells.shape, strict=True)
        )
        return np.minimum(down.T @ cells.astype(np.float32) @ across, 1)


@on_device_alongside
def measure_focus(
    matrix: ReflectionMatrix,
    gain: np.ndarray,
    locally: Callable[[DeviceArray], DeviceArray] = lambda same: same,
) -> Focus:
    """`gain` filters the spectra. `locally` then corrects each part of a frame on the working grid."""
    backend, xp, spectra, shape = matrix.backend, matrix.backend.xp, matrix.spectra, matrix.working
    fine = 1 - gaussian_filter(matrix.shape, 1 / (2 * np.pi * COARSEST * matrix.whitening.limit))
    gain = gain * fine
    positions = spectra.spread(_frames_to_use(shape))

    def corrected(spectrum: np.ndarray) -> DeviceArray:
        """Scaled so that white noise keeps its variance."""
        on_grid = backend.to_device(matrix.on_working_grid(spectrum * gain))
        return locally(backend.irfft2(on_grid, shape) * math.prod(shape) ** 0.5)

    steady = corrected(spectra.weakened_mean(matrix.rings))
    sums, swings = xp.zeros((3, *shape), "float32"), xp.zeros((2,), "float32")
    for position in positions:
        frame = corrected(spectra.frame(position))
        cubes = frame * frame * frame
        swings[0] += cubes.sum()
        swings[1] += xp.abs(cubes).sum()
        frame += steady
        squares = frame * frame
        cubes = squares * frame
        for total, term in zip(sums, (cubes, xp.abs(cubes), squares), strict=True):
            total += term
    cells = Cells(shape, size=(max(shape[0] // CELLS, 1), max(shape[1] // CELLS, 1)))
    cubes, sizes, squares = (backend.to_host(cells.means(each)).astype(np.float64) for each in sums)
    noise = len(positions) * matrix.whitening.noise * 2 * float(energy(gain).sum()) / math.prod(shape)
    near_cubes, near_sizes = ndimage.gaussian_filter([cubes, sizes], (0, WINDOW, WINDOW), mode="constant")
    light = np.maximum(squares - noise, 0)
    changes = float(divide(swings[0], swings[1]))
    return Focus(skew=divide(near_cubes, near_sizes), light=divide(light, light.sum()), changes=changes)


def _frames_to_use(shape: Shape) -> int:
    return int(np.clip(PIXELS // math.prod(shape), *FRAMES))


def psf_variation(matrix: ReflectionMatrix, correction: np.ndarray) -> float:
    """The share of the parts' autocorrelation that is their own, and that two sets of frames agree on.

    The whole field's power spectrum has been whitened. Under one PSF that whitens each part's too; under
    several, each part keeps a pattern of its own, which shows as side peaks of its autocorrelation.
    The share is Σ w · own₁ · own₂ / Σ w · a₁ · a₂ over the parts and lags, where a is a part's normalised
    autocorrelation in one set, own is a less that of all parts, and w the part's light.
    It is 0 for one PSF, and nears 1 for many. The frames must be independent.
    """
    spectra, shape = matrix.spectra, matrix.working
    height, width = (min(side // 2, MAX_SIDE) for side in shape)
    count = min(max(_frames_to_use(shape) // 2, FRAMES[0]), spectra.count)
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
