"""What the fit of any model gives after each iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.imaging.preview import Preview
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.solve.fit import Record


class Pictures(Protocol):
    """Made only when asked for, from any thread."""

    def preview(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Preview: ...

    @property
    def phase_mask(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Snapshot:
    """It stays valid as the fit goes on."""

    record: Record
    iterations_left: int  # an estimate; 0 on the last one
    converged: bool
    pictures: Pictures
    finish: Callable[[Sequence[Record], Progress], Solution]  # given the history up to here
