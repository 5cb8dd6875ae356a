"""A resolution chart in the style of USAF 1951, and its geometry."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

SIZES_PER_OCTAVE = 6
CHART_SIDE = 32  # in widths of the coarsest bar
STAR_SPOKES = 12


@dataclass(frozen=True)
class BarGroup:
    """Three bright bars in a square that is 2.5 periods wide.

    Attributes:
        centre: Row and column of the middle bar's centre.
        period: Distance between neighbouring bars, in pixels.
        axis: The axis that crosses the bars: 0 for horizontal bars, 1 for vertical ones.
    """

    centre: tuple[float, float]
    period: float
    axis: int

    def profile(self, image: np.ndarray, samples: int = 121) -> tuple[np.ndarray, np.ndarray]:
        """Offsets from the centre in pixels, and the image's values there, across the bars.

        The values are averaged along the middle of the bars, which lie at 0 and ±`period`.
        """
        across = np.linspace(-1.5, 1.5, samples) * self.period
        along = np.linspace(-0.75, 0.75, 15) * self.period
        offsets = np.stack(np.meshgrid(across, along, indexing="ij"))
        points = (offsets[::-1] if self.axis else offsets) + np.reshape(self.centre, (2, 1, 1))
        values = ndimage.map_coordinates(np.asarray(image, float), points, mode="nearest")
        return across, values.mean(axis=1)


def bar_groups(shape: tuple[int, int], fill: float) -> tuple[BarGroup, ...]:
    """The groups of the "resolution" target for a scene's `shape` and `fill`, coarsest first.

    Each period comes in both orientations. Periods shrink by 2^(1/6), down to two pixels.
    """
    unit, (top, left) = _layout(shape, fill)
    groups: list[BarGroup] = []
    for size in itertools.count():
        octave, place = divmod(size, SIZES_PER_OCTAVE)
        width = unit * 2 ** (-size / SIZES_PER_OCTAVE)
        if width < 1 and groups:
            break
        if place == 0:
            y, x = top, left + 31 * unit * (1 - 0.5**octave)
        for axis in (0, 1):
            groups.append(BarGroup((y + 2.5 * width, x + (2.5 + 7 * axis) * width), 2 * width, axis))
        y += 7.15 * width
    return tuple(groups)


def draw_chart(shape: tuple[int, int], fill: float) -> np.ndarray:
    """The bar groups, with a spoked star in the corner that they leave free."""
    unit, (top, left) = _layout(shape, fill)
    image = _star(shape, (top + 25 * unit, left + 23.5 * unit), 7 * unit)
    for group in bar_groups(shape, fill):
        across, along = group.axis, 1 - group.axis
        bars = sum(
            _coverage(shape[across], group.centre[across] + step * group.period, group.period / 2)
            for step in (-1, 0, 1)
        )
        length = _coverage(shape[along], group.centre[along], 2.5 * group.period)
        image += np.outer(length, bars) if group.axis else np.outer(bars, length)
    return image


def _layout(shape: tuple[int, int], fill: float) -> tuple[float, tuple[float, float]]:
    """The width of the coarsest bar, and the chart's top left corner."""
    side = fill * min(shape)
    return side / CHART_SIDE, ((shape[0] - 1 - side) / 2, (shape[1] - 1 - side) / 2)


def _coverage(pixels: int, centre: float, width: float) -> np.ndarray:
    """The share of each pixel of a line that an interval covers."""
    edges = np.arange(pixels + 1) - 0.5
    return np.diff(np.clip(edges, centre - width / 2, centre + width / 2))


def _star(shape: tuple[int, int], centre: tuple[float, float], radius: float) -> np.ndarray:
    y, x = np.arange(shape[0])[:, None] - centre[0], np.arange(shape[1]) - centre[1]
    distance = np.hypot(y, x)
    inside_spoke = np.arcsin(np.cos(STAR_SPOKES * np.arctan2(y, x))) * distance / STAR_SPOKES
    return np.clip(inside_spoke + 0.5, 0, 1) * np.clip(radius - distance, 0, 1)
