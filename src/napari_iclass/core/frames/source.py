"""What the later stages need of a stack's frames, wherever those come from."""

from typing import Protocol

import numpy as np

from napari_iclass.backends.base import Backend, Block, DeviceArray, Shape
from napari_iclass.core.frames.repairs import Fault


class FrameSource(Protocol):
    """Float32 frames less a fixed image, in units of `scale` camera counts."""

    count: int
    shape: Shape
    scale: float
    levelled: bool  # whether the frames were brought to one brightness
    faults: tuple[Fault, ...]
    reference: np.ndarray  # the fixed image: added to a frame, it gives the light above the dark level

    def load(self, positions: slice) -> DeviceArray:
        """A fresh batch that the caller may overwrite, on the device that loads the stack or on the host."""


class Excerpt:
    """The `FrameSource` of some of the frames of `source`, within a `window` of rows and columns."""

    def __init__(self, source: FrameSource, positions: np.ndarray, window: Block, backend: Backend) -> None:
        self._source, self._positions, self._window, self._xp = source, positions, window, backend.xp
        self.scale, self.levelled, self.faults = source.scale, source.levelled, source.faults
        self.count, self.reference = len(positions), source.reference[window]
        self.shape: Shape = self.reference.shape[0], self.reference.shape[1]

    def load(self, positions: slice) -> DeviceArray:
        frames = (self._source.load(slice(at, at + 1)) for at in self._positions[positions].tolist())
        return self._xp.stack([frame[0][self._window] for frame in frames])
