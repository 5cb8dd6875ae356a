"""Naming a remedy only once a short trial has shown that it helps."""

from dataclasses import replace

from napari_iclass.backends.threads import Progress
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import IN_THE_FRAMES
from napari_iclass.core.judge.verdict import Doubt
from napari_iclass.core.models.registry import model_for, models
from napari_iclass.core.solve.matrix import ReflectionMatrix

STAGE = "Looking for a better model"
NO_MODEL_HELPS = IN_THE_FRAMES | {"unsettled", "few_frames", "small_field", "collapsed"}

GROWTH = 1.5  # of the frames between two trials, so that all of them cost about three times the last


def advised(matrix: ReflectionMatrix, solution: Solution, progress: Progress) -> Solution:
    """`solution`, with the verdict's cause and remedy from the first other model whose trial gains."""
    verdict, ran = solution.verdict, model_for(matrix.settings)
    if verdict.cause in NO_MODEL_HELPS or matrix.settings.svd:
        return solution
    default = next(iter(models().values()))
    for model in models().values():
        if model is ran or (model.refines_default and ran is not default):
            continue
        if advice := model.advise(matrix, solution, lambda: progress(STAGE, 0, 1)):
            doubt = advice._replace(certain=advice.certain or verdict.reliable is False)
            return replace(solution, verdict=verdict.doubted(doubt), resolution=None)
    return solution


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
            solution = advised(matrix, solution, progress)
            self._tried_at, self._doubt, found = count, None, solution.verdict
            if found.cause and found != verdict:
                sentence = found.message.partition(": ")[2]
                self._doubt = Doubt(found.cause, sentence, certain=found.reliable is False)
            return solution
        if self._doubt is None:
            return solution
        return replace(solution, verdict=verdict.doubted(self._doubt), resolution=None)
