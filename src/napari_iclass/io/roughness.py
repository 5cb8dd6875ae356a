"""How the pixels of an array differ along each of its axes, from a sample of its planes."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from napari_iclass.io.volume import FEW_FRAMES, Volume

FAR = 8  # pixels: beyond a speckle grain or a focused spot
POINTS = 2**16  # compared along each axis, which measures structure to about 0.003
# Planes to start from: as many as hold this many pixels, within these bounds. Each brings two more per axis.
SAMPLE_PIXELS, FEWEST_PLACES, MOST_PLACES = 2**21, 3, 32


class Roughness(NamedTuple):
    """One value for each of the `stored_axes`."""

    near: np.ndarray  # how much neighbours differ
    structure: np.ndarray  # the share by which far pixels differ more, or in a colour mosaic less
    error: np.ndarray  # the standard error of that

    def least_structure(self, axes: tuple[int, ...]) -> float:
        return min(self.structure[list(axes)])


def measure_roughness(volume: Volume) -> Roughness:
    letters, sizes = volume.axes + "YX", volume.shape
    lags = [min(FAR, size // 2) if size > FEW_FRAMES else 0 for size in sizes]  # 0: too short for an image
    places = int(np.clip(SAMPLE_PIXELS // math.prod(volume.frame_shape), FEWEST_PLACES, MOST_PLACES))
    random, (*room, height, width) = np.random.default_rng(0), np.subtract(sizes, lags)
    # Spread evenly along each axis of the grid, in an order of its own.
    spread = [random.permutation(((np.arange(places) + 0.5) * size / places).astype(int)) for size in room]
    starts = sorted(set(zip(*spread, strict=True)))
    differences = []
    for start in starts:
        points = random.choice(height * width, min(POINTS // len(starts), height * width), replace=False)
        differences.append(_differences(volume, (*start, *np.divmod(points, width)), lags))
    by_axis = np.concatenate(differences, axis=-1)
    return Roughness(*np.array([_figures(by_axis[letters.index(letter)]) for letter in volume.stored_axes]).T)


def _differences(volume: Volume, start: tuple, lags: list[int]) -> np.ndarray:
    """As (axis, near or far, point)."""

    @cache
    def plane(*index: int) -> np.ndarray | None:
        found = volume.planes[index]
        return None if found is None else found.read()

    def moved(axis: int, step: int) -> np.ndarray:
        *index, rows, columns = (at + step * (place == axis) for place, at in enumerate(start))
        pixels = plane(*index)
        return np.full(len(rows), np.nan) if pixels is None else pixels[rows, columns].astype(float)

    def near_and_far(axis: int) -> list[np.ndarray]:
        return [moved(axis, step) - moved(0, 0) for step in (min(lags[axis], 1), lags[axis])]

    with np.errstate(all="ignore"):
        return np.abs([near_and_far(axis) for axis in range(len(lags))])


def _figures(differences: np.ndarray) -> tuple[float, float, float]:
    """From their roots, so that a few hot pixels or cosmic rays do not decide."""
    near, far = np.sqrt(differences[:, np.isfinite(differences).all(axis=0)])
    if not near.any() or not far.any():
        return 1.0, 0.0, math.inf
    level = near.mean()
    return level, abs(far.mean() / level - 1), (far - near).std() / level / math.sqrt(near.size)
