"""A grid of nodes over the field, and the forward model and the local filters that work on it."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import Backend, Block, DeviceArray, Shape
from napari_iclass.backends.fft import fast_length
from napari_iclass.core.grid import interpolation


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
        return interpolation(self.rows, np.arange(self.shape[0])), interpolation(
            self.columns, np.arange(self.shape[1])
        )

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

    def energies(self, power: np.ndarray) -> np.ndarray:
        """Σ tent² · power, for each node."""
        return (np.square(self.tents[0]) @ power @ np.square(self.tents[1]).T).ravel().astype(float)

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
        shares = interpolation(self.rows, other.rows), interpolation(self.columns, other.columns)
        result[:, :, y, x] = np.einsum("ai,bj,abyx->ijyx", *shares, psfs[:, :, y, x], optimize=True)
        return result


class Span(NamedTuple):
    """The same pixels, as indices into the field and into a node's window."""

    field: Block
    window: Block


class NodeModel:
    """Works on (frame, y, x) batches on the device. Light that falls outside the field is lost."""

    def __init__(self, backend: Backend, grid: NodeGrid) -> None:
        self.backend, self.grid = backend, grid
        self._tents: list[DeviceArray] = []
        self._sources: list[Span] = []  # where each node's tent is above 0
        self._views: list[Span] = []  # the part of its window that the camera records
        for down, across in itertools.product(*grid.tents):
            lit = np.array([np.flatnonzero(tent)[[0, -1]] for tent in (down, across)])
            start, stop = lit[:, 0], lit[:, 1] + 1
            corner = (start + stop - grid.window) // 2  # of the window, which is centred on the tent
            source = _span(start, stop, corner)
            self._sources.append(source)
            self._views.append(_span(corner.clip(0), np.minimum(corner + grid.window, grid.shape), corner))
            self._tents.append(backend.to_device(np.outer(down[source.field[0]], across[source.field[1]])))

    def emitted(self, emission: DeviceArray, node: int) -> DeviceArray:
        """The spectra of tent · emission, within one node's window."""
        source = self._sources[node]
        return self._transformed(emission[:, *source.field] * self._tents[node], source)

    def seen(self, frames: DeviceArray, node: int) -> DeviceArray:
        """The spectra of the frames within one node's window."""
        return self._transformed(frames[:, *self._views[node].field], self._views[node])

    def unexplained(self, frames: DeviceArray, scattered: Iterable[tuple[int, DeviceArray]]) -> DeviceArray:
        """The frames less the light of some nodes, each given by its number and its spectra on the camera."""
        residual = frames.copy()
        for node, spectra in scattered:
            part = residual[:, *self._views[node].field]
            part -= self.backend.irfft2(spectra, self.grid.window)[:, *self._views[node].window]
        return residual

    def corrected(self, frames: DeviceArray, filters: Sequence[DeviceArray]) -> DeviceArray:
        """Σ_k tent_k · (filter_k * frames). The filters are half spectra of the window."""
        result = self.backend.xp.zeros(frames.shape, "float32")
        for node, (source, tent) in enumerate(zip(self._sources, self._tents, strict=True)):
            spectra = self.seen(frames, node)
            spectra *= filters[node]
            part = result[:, *source.field]
            part += self.backend.irfft2(spectra, self.grid.window)[:, *source.window] * tent
        return result

    def _transformed(self, part: DeviceArray, span: Span) -> DeviceArray:
        window = self.backend.xp.zeros((len(part), *self.grid.window), "float32")
        window[:, *span.window] = part
        return self.backend.rfft2(window)


def _span(start: np.ndarray, stop: np.ndarray, corner: np.ndarray) -> Span:
    """Between two (y, x) places of the field, for a window that begins at `corner`."""
    (top, left), (bottom, right), (y, x) = start.tolist(), stop.tolist(), corner.tolist()
    return Span(np.s_[top:bottom, left:right], np.s_[top - y : bottom - y, left - x : right - x])
