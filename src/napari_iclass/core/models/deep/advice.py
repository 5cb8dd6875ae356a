"""Whether a flat fit has left much of the light to another depth: a glance, and only then a trial."""

from collections.abc import Callable

import numpy as np

from napari_iclass.core.grid import frequencies
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import OUT_OF_FOCUS
from napari_iclass.core.models.deep.search import search
from napari_iclass.core.models.deep.solver import PlaneSolver
from napari_iclass.core.models.protocol import Advice
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix

SAMPLE_SIDE = 128  # about so many frequencies a side are looked at
RINGS, BAND, MIN_BINS = 12, (0.2, 0.7), 200  # shares of the band: past the halo's peak, short of the noise
# A tenth of one speckled OTF's power lies below 0.11 of its mean, and of two equal ones' below 0.27. Light
# that passes the frame's edge fills the nulls too. A sixth of 200 simulated flat samples exceed this.
FILLED, FILLED_PER_EDGE = 0.17, 0.15
TRIAL_FRAMES = 24
MUCH_LIGHT = 0.2  # of the first plane's share

OTHER_DEPTH = Advice(
    "other_depth",
    "much of the light comes through another PSF, as from some other depth, and this image leaves it out. "
    "Set the sample to deep.",
)


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Advice | None:
    if not (solution.verdict.reliable or solution.verdict.cause in OUT_OF_FOCUS):
        return None
    if not (can_hold_out(matrix.spectra) and nulls_are_filled(matrix, solution)):
        return None
    if not can_hold_out(matrix.independent.spectra):
        return None
    for stage in search(PlaneSolver(matrix.independent, TRIAL_FRAMES), solution.correction):
        tick()
        if len(stage.planes) > 1:
            first, second = stage.planes
            return OTHER_DEPTH if second.share > MUCH_LIGHT * first.share else None
    return None


def nulls_are_filled(matrix: ReflectionMatrix, solution: Solution) -> bool:
    """The frames' power is Σ |OTF|² over the planes, and one OTF's nulls are not another's."""
    whitening, stride = matrix.whitening, 1 + min(matrix.shape) // (2 * SAMPLE_SIDE)
    fy, fx = (each[::stride, ::stride] for each in frequencies(matrix.shape))
    signal = matrix.spectra.power[::stride, ::stride] - whitening.noise
    ring = np.floor((np.hypot(fy, fx) / (whitening.band or 0.5) - BAND[0]) * (RINGS / (BAND[1] - BAND[0])))
    rings = [values for index in range(RINGS) if len(values := signal[ring == index])]
    relative = [values / values.mean() for values in rings if values.mean() > whitening.noise]
    if sum(map(len, relative)) < MIN_BINS:
        return False
    variance = np.square(solution.confocal[::stride, ::stride])
    edge = (
        np.concatenate([variance[0], variance[-1], variance[:, 0], variance[:, -1]]).mean() / variance.mean()
    )
    return bool(np.quantile(np.concatenate(relative), 0.1) > FILLED + FILLED_PER_EDGE * edge)
