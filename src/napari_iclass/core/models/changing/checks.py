"""Whether to trust the object that was found behind a changing scatterer, and whether to suggest one."""

import itertools
from collections.abc import Callable

from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import why_not_judged
from napari_iclass.core.judge.evidence import ruinous_fault
from napari_iclass.core.judge.verdict import HALVES, Doubt, Verdict
from napari_iclass.core.models.changing.solver import ChangingFit, ChangingState
from napari_iclass.core.solve.kind import MIN_FRAMES, scatterer_changes
from napari_iclass.core.solve.matrix import ReflectionMatrix

ADVICE = {
    "few_frames": (f"Two halves need at least {MIN_FRAMES} frames in all.", "Record 30 or more."),
    "only_noise": (
        "The frames differ only by noise.",
        "Shorten the exposure until each shows speckle, or collect more light.",
    ),
    "scatterer_static": (
        "The scatterer hardly changes, so its blur stays in the image.",
        "Leave more time between frames.",
    ),
    "light_unsteady": (
        "The light changes between frames, so this image may be the PSF and not the object.",
        "Steady the lamp, and keep the whole halo in the field.",
    ),
    "unsettled": ("The object was still changing when the run ended.", "Continue, or allow more iterations."),
    "halves_disagree": (
        "Two halves of the frames do not show the same object.",
        "Record more frames or more light, keep the sample still, and keep the whole halo in the field.",
    ),
}
TRIAL_ITERATIONS = 50  # twice what a fit typically takes

SCATTERER_CHANGES = Doubt(
    "scatterer_changes",
    "The scatterer changes between frames.",
    "Set the scatterer to changing, with which two halves of the frames showed the same object in a short"
    " trial.",
)


def judge_changing(fit: ChangingFit, state: ChangingState) -> Verdict:
    """Halves agree on whatever all frames share, so the kind of stack is asked first.

    Under speckle they would agree on a fixed scatterer's PSF, and on a shaking table on the blurred image.
    """
    cause: str | None = fit.mismatch
    if cause is None and not state.settled:
        cause = "unsettled"
    if cause is None and (state.record.figure or 0) < fit.threshold:
        cause = "halves_disagree"
    if cause == "few_frames":
        return Verdict(True, None, fit.threshold).doubted(Doubt(cause, *ADVICE[cause], certain=False))
    doubt = Doubt(cause, *ADVICE[cause]) if cause else None
    if fault := ruinous_fault(fit.matrix):
        doubt = Doubt(fault.cause, fault.seen, fault.advice)
    doubt = why_not_judged(fit.matrix) or doubt
    seen = "Two halves of the frames show the same object."
    return Verdict(True, state.record.figure, fit.threshold, seen, measure=HALVES).doubted(doubt)


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Doubt | None:
    if solution.verdict.reliable or not scatterer_changes(matrix):
        return None
    fit = ChangingFit(matrix)
    for state in itertools.islice(fit, TRIAL_ITERATIONS):
        tick()
        if (state.record.figure or 0) >= fit.threshold:
            return SCATTERER_CHANGES
    return None
