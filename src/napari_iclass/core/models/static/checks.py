"""A verdict for the classic method, and for a fit whose further search failed."""

from collections.abc import MutableMapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import cpu, divide, multiplicity, regrid
from napari_iclass.core.judge.causes import MIN_MATCH, judge
from napari_iclass.core.judge.evidence import Evidence
from napari_iclass.core.judge.verdict import Doubt, Verdict
from napari_iclass.core.settings import Settings
from napari_iclass.core.solve.fit import RobustFit
from napari_iclass.core.solve.held_out import Agreement
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.errors import MemoryLimitError

SIDE_FIT_ITERATIONS = 200
ONE_PSF = "This is the image that one PSF gives."

# A stopped run that is continued is judged again, against the same side fit.
_side_fits: MutableMapping[ReflectionMatrix, tuple[Agreement | None, np.ndarray | None]] = WeakKeyDictionary()


def judge_classic(evidence: Evidence, progress: Progress) -> Verdict:
    """It uses every frame, so none can check it: it must match a robust fit, and pass that fit's checks."""
    matrix = evidence.matrix
    if matrix not in _side_fits:
        _side_fits[matrix] = _side_fit(matrix.independent, progress)
    agreement, checked = _side_fits[matrix]
    evidence = replace(evidence, agreement=agreement, settled=True)
    if agreement and agreement.confirms(evidence.threshold) and checked is not None:
        evidence = replace(evidence, match=_match(matrix, evidence.correction, checked))
    verdict = judge(evidence)
    if verdict.cause != "collapsed":
        return verdict
    measure = "match with a correction that unseen frames confirm"
    return replace(verdict, figure=evidence.match, threshold=MIN_MATCH, measure=measure)


def _side_fit(matrix: ReflectionMatrix, progress: Progress) -> tuple[Agreement | None, np.ndarray | None]:
    fit, state = RobustFit(matrix, Settings()), None
    try:
        for state in fit.search(SIDE_FIT_ITERATIONS):
            done = state.record.iteration
            progress("Checking the result", done, done + state.iterations_left)
    finally:
        matrix.sweeps.drop_cache()
    if state is None:  # too few frames to hold any out
        return None, None
    correction = matrix.sweeps.to_host(state.iterate.guess.correction)
    return state.agreement, regrid(np, correction, fit.shape, matrix.shape)


def _match(matrix: ReflectionMatrix, first: np.ndarray, second: np.ndarray) -> float:
    """The peak correlation of two corrections over all shifts, where there is signal: 1 if they agree."""
    weight = np.square(matrix.whitening.signal) * np.abs(second)
    fine = 2 * matrix.shape[0], 2 * matrix.shape[1]  # the two may lie half a pixel apart
    peak = np.abs(cpu.irfft2(regrid(np, weight * first * second.conj(), matrix.shape, fine), fine)).max()
    return float(divide(peak * fine[0] * fine[1], np.sum(weight * multiplicity(matrix.shape))))


def search_failed(error: Exception, verdict: Verdict) -> Verdict:
    """The verdict on the ordinary solution, when a search that went on from it ended in this error."""
    if isinstance(error, FloatingPointError):
        doubt = Doubt("diverged", "The search for more PSFs diverged and was stopped.", ONE_PSF)
    else:
        remedy = str(error) if isinstance(error, MemoryLimitError) else "Crop or low-pass the frames."
        doubt = Doubt("out_of_memory", "The search for more PSFs ran out of memory.", f"{ONE_PSF} {remedy}")
    if verdict.reliable:
        return replace(verdict, advice=f"{doubt.seen} {doubt.advice}")
    return verdict.doubted(doubt._replace(certain=verdict.reliable is False))
