"""Whether a flat fit has left much of the light to another depth: a glance, and only then a trial."""

from collections.abc import Callable

import numpy as np

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import frequencies
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import OUT_OF_FOCUS
from napari_iclass.core.models.deep.haze import haze_is_imaged
from napari_iclass.core.models.deep.search import search
from napari_iclass.core.models.deep.solver import PlaneSolver
from napari_iclass.core.models.deep.unmixing import Plane
from napari_iclass.core.models.protocol import Advice
from napari_iclass.core.models.varying.solver import blurred
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix

SAMPLE_SIDE = 128  # about so many frequencies a side are looked at
RINGS, BAND, MIN_BINS = 12, (0.2, 0.7), 200  # shares of the band: past the halo's peak, short of the noise
# A tenth of one speckled OTF's power lies below 0.11 of its mean, and of two equal ones' below 0.27. Light
# that passes the frame's edge fills the nulls too. A sixth of 200 simulated flat samples exceed this.
FILLED, FILLED_PER_EDGE = 0.17, 0.15
UNSCATTERED = 0.5  # only a PSF that is mostly one spot fills them so far
TRIAL_FRAMES = 24
MUCH_LIGHT = 0.2  # of the first plane's share
# Planes gave 0.69 and more. Light that lies side by side is for the varying scatterer, and gave 0.27.
OUTLINE, MIN_OVERLAP = 1 / 12, 0.5  # a blur, as a share of the field

OTHER_DEPTH = Advice(
    "other_depth",
    "much of the light comes through another PSF, as from some other depth, and this image leaves it out. "
    "Set the sample to deep.",
)
HAZE = Advice(
    "haze",
    "a part of the image has another halo than the rest, as light from some other depth does, so it may "
    "show out-of-focus haze beside the sample. Use a thinner sample, or light less of its depth.",
)


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Advice | None:
    if solution.verdict.cause not in {None, *OUT_OF_FOCUS}:
        return None
    if null_level(matrix, solution) < FILLED or not can_hold_out(matrix.independent.spectra):
        return None
    for stage in search(PlaneSolver(matrix.independent, TRIAL_FRAMES), solution.correction):
        tick()
        if len(stage.planes) > 1:
            first, second = stage.planes
            much = second.share > MUCH_LIGHT * first.share
            return OTHER_DEPTH if much and _overlap(first, second) > MIN_OVERLAP else None
    return haze_advice(matrix, solution)


def haze_advice(matrix: ReflectionMatrix, solution: Solution) -> Advice | None:
    return HAZE if null_level(matrix, solution) > UNSCATTERED and haze_is_imaged(matrix.independent) else None


def null_level(matrix: ReflectionMatrix, solution: Solution) -> float:
    """The level that a tenth of the frames' power lies below, over the mean at its frequency; 0 in noise.

    That power is Σ |OTF|² over the planes, and one OTF's nulls are not another's. No frame is read.
    """
    whitening, stride = matrix.whitening, 1 + min(matrix.shape) // (2 * SAMPLE_SIDE)
    fy, fx = (each[::stride, ::stride] for each in frequencies(matrix.shape))
    signal = matrix.spectra.power[::stride, ::stride] - whitening.noise
    ring = np.floor((np.hypot(fy, fx) / (whitening.band or 0.5) - BAND[0]) * (RINGS / (BAND[1] - BAND[0])))
    rings = [values for index in range(RINGS) if len(values := signal[ring == index])]
    relative = [values / values.mean() for values in rings if values.mean() > whitening.noise]
    if sum(map(len, relative)) < MIN_BINS:
        return 0.0
    variance = np.square(solution.confocal[::stride, ::stride])
    edge = (
        np.concatenate([variance[0], variance[-1], variance[:, 0], variance[:, -1]]).mean() / variance.mean()
    )
    return float(np.quantile(np.concatenate(relative), 0.1) - FILLED_PER_EDGE * edge)


def _overlap(*planes: Plane) -> float:
    """The cosine between the outlines of two planes' light."""
    lights = (plane.power * np.square(np.maximum(plane.weight, 0)) for plane in planes)
    first, second = (blurred(CpuBackend(), light, OUTLINE * min(light.shape)) for light in lights)
    return float(divide(np.vdot(first, second), np.linalg.norm(first) * np.linalg.norm(second)))
