"""Advice for a growing stack, whose trials are too slow to make at every frame."""

from dataclasses import replace

from napari_iclass.backends.threads import Progress
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.verdict import Doubt, verdict_of
from napari_iclass.core.models.advice import NO_MODEL_HELPS, advised
from napari_iclass.core.solve.matrix import ReflectionMatrix

GROWTH = 1.5  # of the frames between two trials, so that all of them cost about three times the last


class SparingAdviser:
    """Like `advised`, but the last advice stands until there are many more frames.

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
        verdict = verdict_of(self._doubt, verdict.figure, verdict.threshold)
        return replace(solution, verdict=verdict, resolution=None)
