"""What `iterate` yields."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from napari_iclass.core.fit import Record
from napari_iclass.core.measurement import Measurement
from napari_iclass.core.origin import Origin
from napari_iclass.core.parallel import Progress, ignore_progress
from napari_iclass.core.result import Result
from napari_iclass.core.reweighting import Reweighting


class Preview(NamedTuple):
    image: np.ndarray
    sigma: float
    reweighting: Reweighting


class Step(ABC):
    """A run after one more iteration or, with tiles, one more tile.

    Pictures are made only when asked for, from any thread, and stay valid as the run goes on.
    """

    unit = "iteration"

    def __init__(
        self,
        measurement: Measurement,
        origin: Origin,
        history: list[Record],
        limit: int,
        iterations_left: int,
        converged: bool,
    ) -> None:
        self._measurement, self._origin, self._history = measurement, origin, history
        record = history[-1]
        self.iteration, self.limit = record.iteration, limit  # counted from 1
        self.change = record.change  # how far the phase mask moved, rms radians
        self.figure = record.figure  # the held-out agreement, while frames are held out
        self.frames = record.frames  # how many took part
        self.iterations_left = iterations_left  # an estimate; 0 on the last step
        self.converged = converged
        self.device, self.device_note = measurement.device, measurement.backend.note
        self.calibration = measurement.selection.calibrate(origin.calibration)

    @property
    def history(self) -> tuple[Record, ...]:
        return tuple(self._history[: self.iteration])

    @abstractmethod
    def preview(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Preview:
        """A quick image, and the σ and reweighting that it was made with, which default to automatic."""

    @property
    @abstractmethod
    def phase_mask(self) -> np.ndarray:
        """The correction's phase in radians, with zero frequency in the middle."""

    @abstractmethod
    def result(self, progress: Progress = ignore_progress) -> Result:
        """The full result, were the run to end here. The run can still go on."""
