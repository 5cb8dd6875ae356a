"""A grid of nodes over the field, and the part of the field that each one works on."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import Block, Shape
from napari_iclass.backends.fft import fast_length


class Span(NamedTuple):
    """The same pixels, as indices into the field and into a node's window."""

    field: Block
    window: Block


class Node(NamedTuple):
    tent: np.ndarray  # its bilinear share of each pixel of `source`
    source: Span  # where the tent is above 0
    seen: Span  # the part of its window that the camera records


@dataclass(frozen=True, eq=False)
class NodeGrid:
    """Nodes are numbered row by row. All their windows have one shape, so they share an FFT plan."""

    shape: Shape
    rows: np.ndarray  # the nodes' y, in pixels
    columns: np.ndarray
    reach: float  # of a PSF, in pixels

    @classmethod
    def regular(cls, shape: Shape, spacing: float, reach: float) -> "NodeGrid":
        """Nodes from edge to edge; a side much shorter than `spacing` gets one, in its middle."""
        counts = (round(side / spacing) + 1 for side in shape)
        rows, columns = (
            np.linspace(0, side - 1, count) if count > 1 else np.array([(side - 1) / 2])
            for side, count in zip(shape, counts, strict=True)
        )
        return cls(shape, rows, columns, reach)

    @property
    def counts(self) -> Shape:
        return len(self.rows), len(self.columns)

    @property
    def spacing(self) -> float:
        """The mean of that along y and along x."""
        return float(np.mean([side / max(n - 1, 1) for side, n in zip(self.shape, self.counts, strict=True)]))

    @cached_property
    def tents(self) -> tuple[np.ndarray, np.ndarray]:
        """(node, pixel) shares along y and along x."""
        return _shares(self.rows, np.arange(self.shape[0])), _shares(self.columns, np.arange(self.shape[1]))

    @cached_property
    def window(self) -> Shape:
        # A tent and a halo both taper, so their widths add in quadrature. Little light wraps around.
        widths = (np.count_nonzero(tents, axis=1).max() for tents in self.tents)
        height, width = (fast_length(math.ceil(math.hypot(w, 2 * self.reach)), real=True) for w in widths)
        return height, width

    @property
    def redundancy(self) -> float:
        """The area of all windows over that of the field, which time and memory follow."""
        return math.prod((*self.counts, *self.window)) / math.prod(self.shape)

    def nodes(self) -> list[Node]:
        down, across = (
            [_along_axis(tent, length) for tent in tents]
            for tents, length in zip(self.tents, self.window, strict=True)
        )
        return [
            Node(
                np.outer(tent_y, tent_x),
                *(Span(*zip(y, x, strict=True)) for y, x in zip(ys, xs, strict=True)),
            )
            for (tent_y, *ys), (tent_x, *xs) in itertools.product(down, across)
        ]

    def neighbours(self, index: int) -> list[tuple[int, float]]:
        """The nodes around one, with weights that sum to 1 away from the edges."""
        row, column = divmod(index, len(self.columns))
        return [
            (y * len(self.columns) + x, 1 / 6 if y == row or x == column else 1 / 12)
            for y in range(max(row - 1, 0), min(row + 2, len(self.rows)))
            for x in range(max(column - 1, 0), min(column + 2, len(self.columns)))
            if (y, x) != (row, column)
        ]

    def interpolated(self, psfs: np.ndarray, other: "NodeGrid") -> np.ndarray:
        """This grid's (row, column, y, x) PSFs, centred on [0, 0], at the nodes of `other`."""
        half_y, half_x = ((min(sides) - 1) // 2 for sides in zip(psfs.shape[2:], other.window, strict=True))
        y, x = np.arange(-half_y, half_y + 1)[:, None], np.arange(-half_x, half_x + 1)
        result = np.zeros((*other.counts, *other.window), np.float32)
        shares = _shares(self.rows, other.rows), _shares(self.columns, other.columns)
        result[:, :, y, x] = np.einsum("ai,bj,abyx->ijyx", *shares, psfs[:, :, y, x], optimize=True)
        return result


def _shares(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.array([np.interp(places, nodes, one) for one in np.eye(len(nodes))], np.float32)


def _along_axis(tent: np.ndarray, length: int) -> tuple[np.ndarray, tuple[slice, slice], tuple[slice, slice]]:
    first, last = (int(index) for index in np.flatnonzero(tent)[[0, -1]])
    origin = (first + last + 1 - length) // 2

    def span(start: int, stop: int) -> tuple[slice, slice]:
        return slice(start, stop), slice(start - origin, stop - origin)

    return (
        tent[first : last + 1],
        span(first, last + 1),
        span(max(origin, 0), min(origin + length, len(tent))),
    )
