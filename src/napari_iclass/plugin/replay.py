"""A light preview of each iteration, to look back on."""

import math

import numpy as np

from napari_iclass.io.saving.subject import find_subject
from napari_iclass.steps import Step

SIDE = 512  # pixels at most, of one byte each
MOST_MOMENTS = 128  # a longer run keeps every second iteration, then every fourth


class Thumbnail:
    def __init__(self, image: np.ndarray, low: float, high: float) -> None:
        self._shape, self._step = image.shape, math.ceil(max(image.shape) / SIDE)
        shares = (image[:: self._step, :: self._step] - low) / (high - low)
        self._levels = np.rint(255 * np.clip(shares, 0, 1)).astype(np.uint8)

    def enlarged(self, low: float, high: float) -> np.ndarray:
        """At its first size, with these values for black and white."""
        values = np.linspace(low, high, 256, dtype=np.float32)[self._levels]
        height, width = self._shape
        return values.repeat(self._step, axis=1).repeat(self._step, axis=0)[:height, :width]


Moment = tuple[Thumbnail, Thumbnail]  # the image and the phase mask


class Replay:
    """The run's thread records, while the GUI thread looks back."""

    def __init__(self) -> None:
        self.moments: dict[int, Moment] = {}
        self._every = 1

    def record(self, step: Step) -> None:
        if step.unit != "iteration" or (step.iteration - 1) % self._every:
            return
        image = step.preview().image
        moment = Thumbnail(image, *find_subject(image).limits), Thumbnail(step.phase_mask, -np.pi, np.pi)
        moments = {**self.moments, step.iteration: moment}
        if len(moments) > MOST_MOMENTS:
            moments, self._every = dict(list(moments.items())[::2]), 2 * self._every
        self.moments = moments

    def nearest(self, iteration: int) -> int | None:
        return min(self.moments, key=lambda kept: abs(kept - iteration), default=None)
