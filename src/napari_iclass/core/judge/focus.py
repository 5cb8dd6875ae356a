"""Where in the field the corrected frames are in focus.

Speckle that is seen sharply flares upwards; seen through a wrong correction it swings as far down as up.
The fit looks only at squares, so it cannot have made this skew, not even in the frames that it saw.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import energy, gaussian_filter, regrid
from napari_iclass.core.rings import Rings
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device_alongside

PIXELS, FRAMES = 2_000_000, (4, 24)  # so many in all, from between so many frames
CELLS = 32  # a side
WINDOW = 1.5  # cells
NO_SKEW, FULL_SKEW = 0.2, 0.85  # of speckle that is wholly out of focus, and wholly in it
COARSEST = 0.1  # of the band: the halo's blur flares upwards too, so it is filtered out


@dataclass(frozen=True)
class Focus:
    skew: np.ndarray  # mean cube over mean |cube| around each cell: about 0.7 in focus, 0 out of it
    light: np.ndarray  # each cell's share of the frames' energy above their noise
    changes: float  # the whole field's skew, for the differences between frames alone

    @property
    def typical(self) -> float:
        return float(np.sum(self.skew * self.light))

    @property
    def best(self) -> float:
        """The skew that a tenth of the light reaches."""
        order = np.argsort(-self.skew, axis=None)
        tenth = int(np.searchsorted(np.cumsum(self.light.ravel()[order]), 0.1))
        return float(self.skew.ravel()[order[min(tenth, len(order) - 1)]])

    @property
    def lost(self) -> float:
        """The share of the light that is out of focus, where other light is in it."""
        return float(self.light[self.skew < 0.4 * self.best].sum())

    def picture(self, shape: Shape) -> np.ndarray:
        """From 0 to 1. The faint halo around bright features is skewed too, so faint cells count less."""
        light = ndimage.gaussian_filter(self.light, WINDOW)
        cells = np.clip((self.skew - NO_SKEW) / (FULL_SKEW - NO_SKEW), 0, 1) * np.minimum(
            divide(light, 0.1 * light.mean()), 1
        )
        rows, columns = (
            np.maximum(
                1
                - np.abs(
                    np.clip((np.arange(side) + 0.5) * count / side - 0.5, 0, count - 1)[:, None]
                    - np.arange(count)
                ),
                0,
            )
            for side, count in zip(shape, cells.shape, strict=True)
        )
        return np.minimum(rows.astype(np.float32) @ (cells @ columns.T).astype(np.float32), 1)


def measure_focus(matrix: ReflectionMatrix, correction: np.ndarray, rings: Rings) -> Focus:
    return focus_through(matrix, correction * matrix.whitening.gain, rings)


@on_device_alongside
def focus_through(
    matrix: ReflectionMatrix,
    gain: np.ndarray,
    rings: Rings,
    locally: Callable[[DeviceArray], DeviceArray] = lambda frame: frame,
) -> Focus:
    """`gain` whitens the spectra. `locally` then corrects each part of a frame on the working grid."""
    backend, xp, spectra, shape = matrix.backend, matrix.backend.xp, matrix.spectra, matrix.working
    fine = 1 - gaussian_filter(matrix.shape, 1 / (2 * np.pi * COARSEST * (matrix.whitening.band or 0.5)))
    gain = gain * fine
    # The mean frame is weakened to the strength of one frame's speckle.
    ratio = divide(rings.mean(spectra.power), rings.mean(energy(spectra.mean_spectrum)))
    mean = spectra.mean_spectrum * rings.spread(np.sqrt(np.minimum(ratio, 1)))
    count = int(np.clip(PIXELS // (shape[0] * shape[1]), *FRAMES))
    positions = np.unique(np.linspace(0, spectra.count - 1, count).round().astype(int))
    unit = (shape[0] * shape[1]) ** 0.5
    cell = [max(1, side // CELLS) for side in shape]
    rows, columns = (side // size for side, size in zip(shape, cell, strict=True))
    top, left = ((side % size) // 2 for side, size in zip(shape, cell, strict=True))

    def corrected(spectrum: np.ndarray) -> DeviceArray:
        return locally(
            backend.irfft2(backend.to_device(regrid(np, spectrum * gain, matrix.shape, shape)), shape) * unit
        )

    steady, sums, swings = corrected(mean), xp.zeros((3, *shape), "float32"), xp.zeros((2,), "float32")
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
    cells = sums[:, top : top + rows * cell[0], left : left + columns * cell[1]]
    cells = cells.reshape(3, rows, cell[0], -1).sum(axis=2).reshape(3, rows, columns, -1).sum(axis=3)
    cubes, sizes, squares = backend.to_host(cells).astype(np.float64)
    changes = float(divide(swings[0], swings[1]))
    noise = (
        matrix.whitening.noise * 2 * float(energy(gain).sum()) / unit**2 * len(positions) * cell[0] * cell[1]
    )
    near_cubes, near_sizes = (
        ndimage.gaussian_filter(each, WINDOW, mode="constant") for each in (cubes, sizes)
    )
    light = np.maximum(squares - noise, 0)
    return Focus(divide(near_cubes, near_sizes), divide(light, light.sum()), changes)
