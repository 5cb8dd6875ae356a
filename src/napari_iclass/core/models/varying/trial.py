"""Comparing local fits by what frames that they never saw make of them."""

import math
from dataclasses import dataclass

import numpy as np

from napari_iclass.core.arithmetic import divide
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.models.varying.solver import Estimate
from napari_iclass.core.models.varying.unmixing import SURROUND, blurred, sample_weight
from napari_iclass.core.solve.held_out import HeldOutCheck
from napari_iclass.core.solve.sweeps import on_device_alongside

# On simulations a grid that gained less than the first scored much as the ordinary result did.
GAIN_OVER_ONE, GAIN_OVER_COARSER = 0.2, 0.03
GAIN_IF_SUSPECTED = 0.1  # one PSF can reach this too, so it counts only with other signs of variation
# Behind a narrow halo frames agree on their ghosts too, so one PSF has high merit. The skew does not
# follow: a grid that raised that by the first, and lost less merit than the second, scored no worse.
SKEW_OVER_ONE, TOLERATED_LOSS = 0.08, 0.1
MIN_CONTRAST = 0.2  # below this lies chance, whose ratios are not gains


@dataclass(frozen=True, eq=False)
class Trial:
    estimate: Estimate
    figure: float  # the held-out agreement
    merit: float  # only its differences mean anything
    gain_needed: float  # over one PSF

    @property
    def varies(self) -> bool:
        return self.estimate.grid.counts != (1, 1)

    def beats(self, other: "Trial") -> bool:
        """More nodes have to earn their place."""
        finer, gain = len(self.estimate.otfs) > len(other.estimate.otfs), self.merit - other.merit
        if other.varies:
            return gain > GAIN_OVER_COARSER * finer
        sharper = self.estimate.held_out_skew > other.estimate.held_out_skew + SKEW_OVER_ONE
        return gain > self.gain_needed or (finer and sharper and gain > -TOLERATED_LOSS)


class Referee:
    """Agreement alone is nearly as high with one patch sharp as with all; contrast alone favours blobs.

    So the merit adds the two, each on a scale where a gain counts the same at any level.
    """

    @on_device_alongside
    def __init__(self, frames: WhitenedFrames, suspected: bool) -> None:
        self._gain_needed = GAIN_IF_SUSPECTED if suspected else GAIN_OVER_ONE
        self._backend = frames.backend
        self._check = HeldOutCheck(frames.backend, frames.shape, frames.spectra.shape, frames.band)

    def judge(self, estimate: Estimate) -> Trial:
        figure, finest, _ = self._check.measure(estimate.power, estimate.held_out_power)
        agreement = float(np.arctanh(np.clip([figure, finest], -0.999, 0.999)).mean())
        merit = agreement + math.log(max(self._contrast(estimate), MIN_CONTRAST))
        return Trial(estimate, figure, merit, self._gain_needed)

    def _contrast(self, estimate: Estimate) -> float:
        """How strongly the held-out frames' light gathers on the fitted detail."""
        weight = sample_weight(self._backend, estimate.power)
        detail = weight - blurred(self._backend, weight, SURROUND)
        light, held_out = blurred(self._backend, estimate.power, SURROUND), estimate.held_out_power
        gathered = divide(float((detail * held_out).sum()), float(held_out.sum()))
        spread = divide(float((detail * detail * light).sum()), float(light.sum()))
        return divide(gathered, spread**0.5)
