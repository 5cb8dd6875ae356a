"""Where the local fit starts, and how it spreads from there.

The frames leave each PSF's position open, so parts of the field that lock in on their own land a few pixels
apart. A node that learns from light which its neighbour has already placed stays in register with it.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.models.varying.nodes import NodeGrid
from napari_iclass.core.models.varying.unmixing import GRAIN, SURROUND, blurred

SEED_ITERATIONS = 12
# In node spacings, as found on simulated beads, filaments and cells.
SEED_RADIUS = 0.7
FRONT_START, FRONT_WIDTH = 1.0, 0.6
FRONT_SPEED = 0.15  # for each iteration; a faster front leaves more parts out of register
LIT = 0.3  # of the mean power; the front stops once it has passed all that is brighter


class Limits(NamedTuple):
    """What one iteration may learn from. None is no limit."""

    spot: np.ndarray | None = None  # a mask on the pixels whose light is fitted
    freedom: np.ndarray | None = None  # (row, column), from 0, where a node copies its neighbours, to 1


class Growth:
    """A disc that widens from the spot where one correction shows the most detail."""

    def __init__(self, power: np.ndarray, spacing: float) -> None:
        cpu = CpuBackend()
        power = divide(power, power.mean())
        surround = blurred(cpu, power, SURROUND)
        detail = blurred(cpu, np.square(blurred(cpu, power, GRAIN) - surround), SEED_RADIUS * spacing / 2)
        spot = np.unravel_index(detail.argmax(), power.shape)
        y, x = np.indices(power.shape, np.float32, sparse=True)
        self._distance = np.hypot(y - int(spot[0]), x - int(spot[1]))
        self._seed_radius = SEED_RADIUS * spacing
        self._farthest = float(self._distance[surround > LIT].max(initial=0))

    def seed(self) -> Iterator[Limits]:
        spot = np.exp(-np.square(self._distance / self._seed_radius) / 2)
        return itertools.repeat(Limits(spot=spot), SEED_ITERATIONS)

    def over(self, grid: NodeGrid) -> Iterator[Limits]:
        distance = self._distance[np.ix_(grid.rows.astype(int), grid.columns.astype(int))] / grid.spacing
        for front in np.arange(FRONT_START, self._farthest / grid.spacing, FRONT_SPEED):
            yield Limits(freedom=np.square(np.clip((front - distance) / FRONT_WIDTH, 0, 1)))


def upright(psf: np.ndarray) -> np.ndarray:
    """A PSF on its last two axes, made positive and moved so that its energy is centred on [0, 0]."""
    energy = np.square(psf).reshape(psf.shape[-2:])
    shift = [
        round(np.angle(np.fft.rfft(energy.sum(axis=1 - axis))[1]) / (2 * np.pi) * side)
        for axis, side in enumerate(energy.shape)
    ]
    return np.roll(psf, shift, (-2, -1)) * (-1 if np.sum(psf * energy) < 0 else 1)
