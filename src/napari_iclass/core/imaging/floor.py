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

# Each is the best of a few values on 190 stacks: sparse and continuous, dim and bright, of 2 to 400 frames.
SKEW_PIXELS, SKEW_FRAMES = 500_000, (4, 32)  # that are looked at in all; the fewest and most frames
CELL = 2.4  # resolution pixels, over which the moments are averaged
GHOST_SPREAD = 0.83  # halos: the standard deviation of a halo that is blurred by itself
ZONES, DARKEST = 4, 0.25  # zones of the surrounding light, and the share of each that sets its floor
POOLING = 0.4  # a dim zone's skew is noisy, so each is drawn this far towards their mean
# By the skew of the darkest pixels over that of the brightest: the share of their variance that is floor.
# It is over 1 where they are empty, so that the floor's own scatter goes too.
SKEWS, FLOOR_SHARES = (0.02, 0.07, 0.43), (1.45, 0.65, 0.35)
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
    whole = extended(xp, variance, padded_shape(variance.shape, 2 * halo + 1))
    surround = blurred_light(whole, GHOST_SPREAD * halo, backend)[: len(variance), : variance.shape[1]] + 1e-4
    # Near an edge, light from beyond it never comes to a focus.
    stride = max(int((SKEW_FRAMES[0] * power.size / SKEW_PIXELS) ** 0.5 + 0.5), 1)
    inside = tuple(slice(rim := int(min(halo / 2, side / 8)), side - rim, stride) for side in variance.shape)
    light, variance = surround[inside], variance[inside]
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
    brightest = skew(variance >= quantile(variance, 0.9, everywhere)) + 1e-3
    relative, zones = variance / light, []
    for first in range(ZONES):
        low, high = (quantile(light, each / ZONES, everywhere) for each in (first, first + 1))
        zone = (light >= low) & (light <= high)
        darkest = zone & (relative <= quantile(relative, DARKEST, zone))
        zones.append((mean(light, darkest), mean(variance, darkest), skew(darkest) / max(brightest, focused)))
    lights, variances, skews = np.transpose(zones)
    shares = np.interp(skews + POOLING * (skews.mean() - skews), SKEWS, FLOOR_SHARES)
    lights, ratios = lights.tolist(), divide(shares * variances, lights).tolist()
    ratio = ratios[0]  # of the floor to the surrounding light, interpolated between the zones
    for (low, start), (high, end) in itertools.pairwise(zip(lights, ratios, strict=True)):
        ratio = ratio + (end - start) * xp.clip((surround - low) / max(high - low, 1e-6), 0, 1)
    level = surround * ratio * min(max(brightest / focused, 0), 1)
    return Floor(cells.spread(backend, level), filled=float(np.maximum(1 - shares, 0).mean()))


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
