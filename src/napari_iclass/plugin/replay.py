"""A light preview of each iteration, to look back on."""

from dataclasses import replace

import numpy as np

from napari_iclass.plugin.display import pictures
from napari_iclass.plugin.display.pictures import IMAGE, PHASE_MASK, Picture
from napari_iclass.steps import Step

SIDE = 512  # pixels at most, of one byte each
MOST_MOMENTS = 128  # a longer run keeps every second iteration, then every fourth


class Thumbnail:
    def __init__(self, picture: Picture) -> None:
        self._shape, self._step = picture.data.shape, -(-max(picture.data.shape) // SIDE)
        self._picture, (low, high) = replace(picture, data=None), picture.limits
        shares = (picture.data[:: self._step, :: self._step] - low) / (high - low)
        self._levels = np.rint(255 * np.clip(shares, 0, 1)).astype(np.uint8)

    def enlarged(self) -> Picture:
        (low, high), (height, width) = self._picture.limits, self._shape
        values = np.linspace(low, high, 256, dtype=np.float32)[self._levels]
        return replace(
            self._picture, data=values.repeat(self._step, 1).repeat(self._step, 0)[:height, :width]
        )


class Replay:
    """The run's thread records, while the GUI thread looks back."""

    def __init__(self) -> None:
        self.moments: dict[int, dict[str, Thumbnail]] = {}
        self._every = 1

    def record(self, step: Step) -> None:
        if step.unit != "iteration" or (step.iteration - 1) % self._every:
            return
        image = pictures.intensity(step.preview().image, step.calibration)
        mask = pictures.phase(step.phase_mask, step.calibration, image.data.shape)
        moments = {**self.moments, step.iteration: {IMAGE: Thumbnail(image), PHASE_MASK: Thumbnail(mask)}}
        if len(moments) > MOST_MOMENTS:
            moments, self._every = dict(list(moments.items())[::2]), 2 * self._every
        self.moments = moments

    def nearest(self, iteration: int) -> int | None:
        return min(self.moments, key=lambda kept: abs(kept - iteration), default=None)
