"""Where an image's pixels lie in the sample, and a recording's frames in time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Calibration:
    """Pixel size and the position of the first pixel's centre, as (y, x) in `unit`."""

    pixel_size: tuple[float, float] = (1.0, 1.0)
    unit: str | None = None  # a name that pint knows, such as "µm"; None means pixels
    origin: tuple[float, float] = (0.0, 0.0)
    interval: float | None = None  # seconds from one frame of the recording to the next
    gaps: tuple[int, ...] = ()  # frames of the recording that no file holds, and that the stack skips

    def resampled(self, corner: tuple[float, float], step: tuple[float, float] = (1.0, 1.0)) -> "Calibration":
        """The calibration of a grid that starts at pixel `corner` of this one and advances by `step`."""
        (dy, dx), (y, x) = self.pixel_size, self.origin
        origin = y + dy * corner[0], x + dx * corner[1]
        return replace(self, pixel_size=(dy * step[0], dx * step[1]), origin=origin)

    def frame_numbers(self, indices: Iterable[int]) -> list[int]:
        """Where these frames of the stack lie in the recording, counted from 0."""
        frames_before_gap = np.subtract(self.gaps, range(len(self.gaps)))
        return [index + int(np.searchsorted(frames_before_gap, index, "right")) for index in indices]
