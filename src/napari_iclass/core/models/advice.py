"""Naming a remedy only once a short trial has shown that it helps."""

from dataclasses import replace

from napari_iclass.backends.threads import Progress
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import IN_THE_FRAMES
from napari_iclass.core.judge.verdict import Doubt, verdict_of
from napari_iclass.core.models.registry import model_for, models
from napari_iclass.core.solve.matrix import ReflectionMatrix

STAGE = "Looking for a better model"
NO_MODEL_HELPS = IN_THE_FRAMES | {"unsettled", "few_frames", "small_field", "collapsed"}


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
            doubt = Doubt(advice.cause, advice.sentence, certain=advice.condemns or verdict.reliable is False)
            return replace(
                solution, verdict=verdict_of(doubt, verdict.figure, verdict.threshold), resolution=None
            )
    return solution
