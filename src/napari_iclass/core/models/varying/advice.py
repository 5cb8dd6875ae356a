"""Whether local PSFs would help a field that one PSF has corrected."""

import itertools
from collections.abc import Callable

from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import OUT_OF_FOCUS
from napari_iclass.core.judge.checks import FAINT_VARIATION
from napari_iclass.core.judge.isoplanatism import psf_variation
from napari_iclass.core.models.protocol import Advice
from napari_iclass.core.models.varying.search import GridSearch
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.errors import MemoryLimitError

TRIAL_ITERATIONS = 55  # the first grid has spread over the field by then

PSF_VARIES = Advice(
    "psf_varies",
    "the PSF varies over the field, so one correction leaves ghosts or blur in a part of it. Set the "
    "scatterer to varying, which did better in a short trial.",
)


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Advice | None:
    matrix = matrix.independent
    if solution.verdict.cause not in OUT_OF_FOCUS or not can_hold_out(matrix.spectra):
        return None
    if psf_variation(matrix, solution.correction) < FAINT_VARIATION:
        return None
    states = GridSearch(matrix, suspected=True).run(solution.correction)
    try:
        for state in itertools.islice(states, TRIAL_ITERATIONS):
            tick()
            if state.best.varies:
                return PSF_VARIES
    except MemoryLimitError:  # then the run itself would not fit either
        return None
    return None
