"""The floor of the variance image: how much of it is noise and ghosts, and not the sample.

Corrected frames vary by  V = sample² + floor.  Speckle that is seen sharply flares upwards, while noise and
ghosts are Gaussian. So the skew of the darkest pixels tells whether they are empty or dimly lit.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.grid import Cells, blurred_light, divide, extended, regrid
from napari_iclass.core.imaging.confocal import padded_shape
from napari_iclass.core.imaging.psf import resolution_pixels
from napari_iclass.core.solve.matrix import ReflectionMatrix

# Each is the best of a few values on 100 stacks: sparse and continuous, dim and bright, of 2 to 400 frames.
SKEW_PIXELS, SKEW_FRAMES = 500_000, (4, 24)  # that are looked at in all; the fewest and most frames
CELL = 3  # resolution pixels, over which the moments are averaged
GHOST_SPREAD = 0.83  # halos: the standard deviation of a halo that is blurred by itself
ZONES, DARKEST = 4, 0.25  # zones of the surrounding light, and the share of each that sets its floor
# By the skew of the darkest pixels over that of the brightest: the share of their variance that is floor.
# It is over 1 where they are empty, so that the floor's own scatter goes too.
SKEWS, FLOOR_SHARES = (0.03, 0.1, 0.43), (1.3, 0.65, 0.25)
FOCUSED_SKEW = 0.6  # of the brightest pixels. With less, sample cannot be told from ghosts, and less is taken
SOFTNESS = 4  # standard errors of the floor, below which the image grows as V, and not as √V
EDGE_POWER = 0.8  # 1 would be exact, but the light that is missed leaves ghosts in its place


class Floor(NamedTuple):
    level: DeviceArray  # (y, x), as a share of the mean variance
    filled: float  # from 0 if the darkest parts are empty, to near 1 if they are sample


def corrected_moments(
    backend: Backend, matrix: ReflectionMatrix, gain: DeviceArray, shape: Shape
) -> tuple[DeviceArray, DeviceArray]:
    """The means of frame² and frame³, over a few frames on a grid of `shape` that are filtered by `gain`."""
    spectra, squares, cubes = matrix.spectra, 0, 0
    gain = gain * (shape[0] * shape[1]) ** 0.5  # whitened frames then have a variance near 1
    positions = spectra.spread(int(np.clip(SKEW_PIXELS // (shape[0] * shape[1]), *SKEW_FRAMES)))
    for position in positions:
        spectrum = regrid(backend.xp, spectra.stored(position, backend), spectra.shape, shape)
        frame = backend.irfft2(spectrum * gain, shape)
        square = frame * frame
        squares, cubes = squares + square, cubes + square * frame
    return squares / len(positions), cubes / len(positions)


def measure_floor(
    backend: Backend, matrix: ReflectionMatrix, power: DeviceArray, moments: tuple[DeviceArray, DeviceArray]
) -> Floor:
    """From `power`, Σ corrected frames², and the `corrected_moments` of some of them, on any one grid.

    Noise and ghosts both follow the light within a halo, so the floor is measured as a function of that.
    """
    xp, zoom, count = backend.xp, power.shape[0] / matrix.shape[0], matrix.spectra.count
    size = max(min(round(CELL * zoom * resolution_pixels(matrix.whitening)), min(power.shape) // 16), 1)
    cells, halo = Cells(power.shape, (size, size)), zoom * matrix.whitening.halo / size
    variance = cells.means(divide(power, power.mean()))
    surround = _blurred_within(backend, variance, GHOST_SPREAD * halo) + 1e-4
    smooth = _blurred_within(backend, variance, 0.6)
    # Near an edge, light from beyond it never comes to a focus.
    inside = tuple(slice(rim := int(min(halo / 2, side / 8)), side - rim) for side in variance.shape)
    light, relative = surround[inside], (smooth / surround)[inside]
    weight = divide(1, moments[0].mean()) / light
    squares, cubes = cells.means(moments[0])[inside] * weight, cells.means(moments[1])[inside] * weight**1.5

    def mean(values: DeviceArray, chosen: DeviceArray) -> float:
        return divide(float(xp.where(chosen, values, 0).sum()), float(chosen.sum()))

    def quantile(values: DeviceArray, share: float, chosen: DeviceArray) -> DeviceArray:
        return xp.sort(xp.where(chosen, values, np.inf).ravel())[int(share * (int(chosen.sum()) - 1))]

    def skew(chosen: DeviceArray) -> float:
        return divide(mean(cubes, chosen), mean(squares, chosen) ** 1.5)

    # Taking the mean off a few frames takes much of their skew too, and all of it from two.
    focused = FOCUSED_SKEW * max(count - 2, 0) / max(count * (count - 1), 1) ** 0.5 + 1e-3
    everywhere = light > 0
    brightest = skew(smooth[inside] >= quantile(smooth[inside], 0.9, everywhere)) + 1e-3
    lights, ratios, shares = [], [], []
    for first in range(ZONES):
        low, high = (quantile(light, each / ZONES, everywhere) for each in (first, first + 1))
        zone = (light >= low) & (light <= high)
        darkest = zone & (relative <= quantile(relative, DARKEST, zone))
        shares.append(float(np.interp(skew(darkest) / max(brightest, focused), SKEWS, FLOOR_SHARES)))
        lights.append(mean(light, darkest))
        ratios.append(shares[-1] * divide(mean(variance[inside], darkest), lights[-1]))
    ratio = ratios[0]  # of the floor to the surrounding light, interpolated between the zones
    for (low, start), (high, end) in itertools.pairwise(zip(lights, ratios, strict=True)):
        ratio = ratio + (end - start) * xp.clip((surround - low) / max(high - low, 1e-6), 0, 1)
    level = surround * ratio * min(max(brightest / focused, 0), 1)
    return Floor(cells.spread(backend, level), filled=float(np.maximum(1 - np.array(shares), 0).mean()))


def _blurred_within(backend: Backend, image: DeviceArray, width: float) -> DeviceArray:
    """Light that is blurred without wrapping around the edges."""
    whole = extended(backend.xp, image, padded_shape(image.shape, 2 * width + 1))
    return blurred_light(whole, width, backend)[: image.shape[0], : image.shape[1]]


def above_floor(backend: Backend, deviation: DeviceArray, floor: Floor, count: int) -> DeviceArray:
    """The sample, √(V − floor), from a smoothed image of √V over `count` frames. Its unit is arbitrary."""
    xp = backend.xp
    variance = xp.square(xp.maximum(divide(deviation, deviation.max()), 0))
    excess = xp.maximum(divide(variance, variance.mean()) - floor.level, 0)
    return divide(excess, xp.sqrt(excess + SOFTNESS * (2 / count) ** 0.5 * floor.level))


def edge_gain(shape: Shape, halo: float, floor: Floor) -> np.ndarray:
    """Makes up for the share of the halo that misses the camera, which dims a sample that is near an edge."""
    profiles = []
    for side in shape:
        places, spread = np.arange(side) + 0.5, GHOST_SPREAD * halo / 2
        caught = special.ndtr(places / spread) - special.ndtr((places - side) / spread)
        profiles.append((caught.max() / caught) ** (EDGE_POWER * floor.filled))
    return np.outer(*profiles).astype(np.float32)
