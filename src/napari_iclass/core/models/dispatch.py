"""Running the model that the settings choose, and naming another only once a trial shows that it helps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.catalogue import CHANGING, DEEP, MOVING, STATIC, VARYING
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import IN_THE_FRAMES
from napari_iclass.core.judge.verdict import Doubt
from napari_iclass.core.models.changing import checks as changing_checks
from napari_iclass.core.models.changing import fit as changing_fit
from napari_iclass.core.models.deep import checks as deep_checks
from napari_iclass.core.models.deep import fit as deep_fit
from napari_iclass.core.models.moving import checks as moving_checks
from napari_iclass.core.models.moving import fit as moving_fit
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static import fit as static_fit
from napari_iclass.core.models.varying import checks as varying_checks
from napari_iclass.core.models.varying import fit as varying_fit
from napari_iclass.core.solve.matrix import ReflectionMatrix

STAGE = "Looking for a better model"
NO_MODEL_HELPS = IN_THE_FRAMES | {"unsettled", "few_frames", "small_field", "collapsed"}
GROWTH = 1.5  # of the frames between two trials, so that all of them cost about three times the last

FITS = {
    STATIC: static_fit.snapshots,
    MOVING: moving_fit.snapshots,
    CHANGING: changing_fit.snapshots,
    VARYING: varying_fit.snapshots,
    DEEP: deep_fit.snapshots,
}
# The most telling trial comes first. Each is asked after every run, so it first rules itself out cheaply.
TRIALS = {
    STATIC: static_fit.advise,
    MOVING: moving_checks.advise,
    CHANGING: changing_checks.advise,
    VARYING: varying_checks.advise,
    DEEP: deep_checks.advise,
}
AFTER_ANY_MODEL = STATIC, CHANGING  # the other trials go on from a static solution


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
    """One for each iteration. `start` is an earlier solution's correction, which a model may ignore."""
    return FITS[matrix.settings.model](matrix, start)


def advised(matrix: ReflectionMatrix, solution: Solution, progress: Progress) -> Solution:
    """`solution`, with the verdict's cause and remedy from the first other model whose trial gains."""
    return _doubted(solution, find_advice(matrix, solution, progress))


def find_advice(matrix: ReflectionMatrix, solution: Solution, progress: Progress) -> Doubt | None:
    if solution.verdict.cause in NO_MODEL_HELPS or matrix.settings.svd:
        return None
    ran = matrix.settings.model
    for model, trial in TRIALS.items():
        applies = model is not ran and (ran is STATIC or model in AFTER_ANY_MODEL)
        if applies and (doubt := trial(matrix, solution, lambda: progress(STAGE, 0, 1))):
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
