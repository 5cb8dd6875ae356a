"""Whether to trust the object that was found behind a changing scatterer, and whether to suggest one.

Two halves of the frames agree on whatever all frames share: under speckle on a fixed scatterer's PSF, and on
a shaking table on the blurred image. So most rules ask what kind of recording this is.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge import rules
from napari_iclass.core.judge.rules import judged, rule
from napari_iclass.core.judge.verdict import HALVES, Doubt, Verdict
from napari_iclass.core.models.changing.solver import TYPICAL_ITERATIONS, ChangingFit, ChangingState
from napari_iclass.core.solve import kind
from napari_iclass.core.solve.matrix import ReflectionMatrix

SCATTERER_CHANGES = Doubt(
    "scatterer_changes",
    "The scatterer changes between frames.",
    "Set the scatterer to changing, with which two halves of the frames showed the same object in a short "
    "trial.",
)


@dataclass(frozen=True)
class Figures(kind.FrameFigures):
    settled: bool
    agreement: float  # of the two halves' corrections
    threshold: float


@rule("prevents", "few_frames")
def few_frames(figures: Figures) -> bool:
    return figures.frames < kind.MIN_FRAMES


@rule("refutes", "only_noise")
def only_noise(figures: Figures) -> bool:
    return math.isnan(figures.contrast)


@rule("refutes", "scatterer_static")
def mostly_one_psf(figures: Figures) -> bool:
    return figures.contrast < kind.NEW_PSF


@rule("refutes", "light_unsteady")
def light_unsteady(figures: Figures) -> bool:
    return not kind.scatterer_changes(figures)


@rule("refutes", "unsettled")
def unsettled(figures: Figures) -> bool:
    return not figures.settled


@rule("refutes", "halves_disagree")
def halves_disagree(figures: Figures) -> bool:
    return figures.agreement < figures.threshold


RULES = (
    *(few_frames, rules.small_field, rules.interleaved, rules.saturated, rules.lattice, only_noise),
    *(
        mostly_one_psf,
        rules.few_patterns,
        light_unsteady,
        unsettled,
        rules.stripes,
        rules.dim,
        halves_disagree,
    ),
)


def judge_changing(fit: ChangingFit, state: ChangingState) -> Verdict:
    frames, agreement = asdict(kind.frame_figures(fit.matrix)), state.record.figure or 0.0
    figures = Figures(**frames, settled=state.settled, agreement=agreement, threshold=fit.threshold)
    seen = "Two halves of the frames show the same object."
    praise = Verdict(True, None if few_frames(figures) else agreement, fit.threshold, seen, measure=HALVES)
    return judged(praise, RULES, figures, fit.matrix.spectra.faults)


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Doubt | None:
    if solution.verdict.reliable or not kind.scatterer_changes(kind.frame_figures(matrix)):
        return None
    fit = ChangingFit(matrix)
    for state in itertools.islice(fit, 2 * TYPICAL_ITERATIONS):
        tick()
        if judge_changing(fit, replace(state, settled=True)).reliable:
            return SCATTERER_CHANGES
    return None
