"""A light preview of each iteration, for an eye that is slower than the solver, and to look back on."""

import math
from dataclasses import replace
from time import monotonic

import numpy as np

from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.plugin.pictures import IMAGE, PHASE_MASK, Picture, intensity, phase
from napari_iclass.steps import Step

SIDE = 512  # pixels at most, of one byte each
MOST_MOMENTS = 128  # a longer run keeps every second iteration, then every fourth
LONGEST_LAG = 1.8  # seconds behind the solver, so that with its last pause the playing ends within two

Painting = tuple[dict[str, Picture], tuple[float, Reweighting]]  # with the σ and reweighting of its image


def painting_of(step: Step, sigma: float | None = None, reweighting: Reweighting | None = None) -> Painting:
    preview, calibration = step.preview(sigma, reweighting), step.calibration
    image, mask = (
        intensity(preview.image, calibration),
        phase(step.phase_mask, calibration, preview.image.shape),
    )
    return {IMAGE: image, PHASE_MASK: mask}, (preview.sigma, preview.reweighting)


class Moment:
    """The image and the phase mask of one iteration."""

    def __init__(self, step: Step) -> None:
        made, self.display = painting_of(step)
        self.noticed: float | None = None  # when the GUI thread first saw it
        self._shape = made[IMAGE].data.shape
        self._stride, self._small = math.ceil(max(self._shape) / SIDE), {}
        for kind, picture in made.items():
            low, high = picture.limits
            shares = np.clip((picture.data[:: self._stride, :: self._stride] - low) / (high - low), 0, 1)
            self._small[kind] = replace(picture, data=np.rint(255 * shares).astype(np.uint8))

    def pictures(self) -> dict[str, Picture]:
        """At their first size."""
        (height, width), made = self._shape, {}
        for kind, small in self._small.items():
            values = np.linspace(*small.limits, 256, dtype=np.float32)[small.data]
            values = values.repeat(self._stride, axis=1).repeat(self._stride, axis=0)
            made[kind] = replace(small, data=values[:height, :width])
        return made


class Replay:
    """The run's thread records, while the GUI thread looks back."""

    def __init__(self) -> None:
        self.moments: dict[int, Moment] = {}
        self._every = 1

    def record(self, step: Step) -> None:
        if step.unit != "iteration" or (step.iteration - 1) % self._every:
            return
        moments = {**self.moments, step.iteration: Moment(step)}
        if len(moments) > MOST_MOMENTS:
            moments, self._every = dict(list(moments.items())[::2]), 2 * self._every
        self.moments = moments

    def nearest(self, iteration: int) -> int | None:
        return min(self.moments, key=lambda kept: abs(kept - iteration), default=None)

    def next_to_play(self, after: int, before: int) -> tuple[int, Moment] | None:
        """The first iteration between these two that has not waited too long."""
        now, fresh = monotonic(), []
        for iteration, moment in self.moments.items():
            moment.noticed = moment.noticed or now
            if after < iteration < before and now - moment.noticed < LONGEST_LAG:
                fresh.append((iteration, moment))
        return fresh[0] if fresh else None
