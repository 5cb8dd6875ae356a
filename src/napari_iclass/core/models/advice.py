"""Naming a remedy only once a short trial has shown that it helps."""

from dataclasses import replace

from napari_iclass.backends.threads import Progress
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import IN_THE_FRAMES
from napari_iclass.core.judge.verdict import Doubt
from napari_iclass.core.models.registry import PACKAGES, model_for, models
from napari_iclass.core.solve.matrix import ReflectionMatrix

STAGE = "Looking for a better model"
NO_MODEL_HELPS = IN_THE_FRAMES | {"unsettled", "few_frames", "small_field", "collapsed"}
GROWTH = 1.5  # of the frames between two trials, so that all of them cost about three times the last


def advised(matrix: ReflectionMatrix, solution: Solution, progress: Progress) -> Solution:
    """`solution`, with the verdict's cause and remedy from the first other model whose trial gains."""
    return _doubted(solution, find_advice(matrix, solution, progress))


def find_advice(matrix: ReflectionMatrix, solution: Solution, progress: Progress) -> Doubt | None:
    if solution.verdict.cause in NO_MODEL_HELPS or matrix.settings.svd:
        return None
    ran = model_for(matrix.settings)
    for model in models().values():
        applies = model is not ran and (ran.name == PACKAGES[0] or not model.refines_default)
        if applies and (doubt := model.advise(matrix, solution, lambda: progress(STAGE, 0, 1))):
            return doubt._replace(certain=doubt.certain or solution.verdict.reliable is False)
    return None


def _doubted(solution: Solution, doubt: Doubt | None) -> Solution:
    return replace(solution, verdict=solution.verdict.doubted(doubt), resolution=None) if doubt else solution


class SparingAdviser:
    """`advised` for a growing stack. Trials are slow, so advice stands until there are many more frames.

    Another model can overturn a verdict, so no solution stays reliable without being put to them.
    """

    def __init__(self) -> None:
        self._tried_at = 0  # frames
        self._doubt: Doubt | None = None

    def __call__(self, matrix: ReflectionMatrix, solution: Solution, progress: Progress) -> Solution:
        verdict, count = solution.verdict, matrix.spectra.count
        if verdict.cause in NO_MODEL_HELPS:
            return solution
        if count >= GROWTH * self._tried_at or (verdict.reliable and self._doubt is None):
            self._doubt, self._tried_at = find_advice(matrix, solution, progress), count
        return _doubted(solution, self._doubt)
