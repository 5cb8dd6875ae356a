"""The rules for a set of planes, and whether a flat fit has left much of the light to another depth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_iclass.core.grid import Rings, blurred, cpu, distances, divide, energy, radius, soft_disc
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import OUT_OF_FOCUS
from napari_iclass.core.judge.rules import judged, rule
from napari_iclass.core.judge.verdict import HELD_OUT, Doubt, Verdict
from napari_iclass.core.judge.words import WORDS
from napari_iclass.core.models.deep.search import search
from napari_iclass.core.models.deep.solver import PlaneSolver
from napari_iclass.core.models.deep.unmixing import Plane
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

LIGHT_LEFT = 0.22  # the `null_level` of the planes' own frames: up to 0.2 with all found, else from 0.23

ORDER_KNOWN = "The planes are in order of depth, but up and down cannot be told apart."
ORDER_UNKNOWN = (
    "No pupil fits their PSFs, so the planes' order is unknown, and they are only roughly in register."
)
NOT_PARTED = Doubt(
    "faint_plane",
    "Some light comes from other depths, but they could not be parted.",
    WORDS["faint_plane"][1],
    certain=False,
)
OTHER_DEPTH = Doubt(
    "other_depth",
    "Much of the light comes through another PSF, as from some other depth, and this image leaves it out.",
    "Set the sample to deep.",
    certain=False,
)
HAZE = Doubt(
    "haze",
    "A part of the image has another halo than the rest, as light from some other depth does, so it may "
    "show out-of-focus haze beside the sample.",
    "Use a thinner sample, or light less of its depth.",
    certain=False,
)

HAZE_FRAMES, HAZE_BAND = 32, (0.15, 0.8)  # the band is in shares of the whole
CORE, PATCH, REACH = 4, 3, 1.0  # working pixels of the core and of a part of the sample; halos
# Simulated with a ballistic share of 0.3, haze under filaments gave 0 to 0.35, and flat samples 0.38 up.
MIN_EVENNESS = 0.3
MIN_REPEAT = 0.4  # the correlation of the two halves; haze gave 0.5 and more, and noise under 0.15


@dataclass(frozen=True)
class Figures:
    """Each plane also has a verdict of its own, as a flat sample."""

    found: int  # planes
    reliable: int
    null_level: float  # the lowest of the planes' own frames


@rule("doubts", "faint_plane")
def light_left_over(figures: Figures) -> bool:
    return figures.null_level > LIGHT_LEFT


@rule("doubts", "faint_plane")
def plane_in_doubt(figures: Figures) -> bool:
    return figures.reliable < figures.found


RULES = light_left_over, plane_in_doubt


def judge_planes(shown: Sequence[Verdict], found: int, nulls: float, ordered: bool) -> Verdict:
    weakest = min(shown, key=lambda each: each.figure or 0)
    seen = f"Unseen frames show the same detail in each of {found} planes."
    praise = Verdict(True, weakest.figure, weakest.threshold, seen, measure=f"least {HELD_OUT}")
    figures = Figures(found, sum(bool(each.reliable) for each in shown), nulls)
    verdict, order = judged(praise, RULES, figures), ORDER_KNOWN if ordered else ORDER_UNKNOWN
    return replace(verdict, advice=f"{verdict.advice} {order}".strip()) if len(shown) > 1 else verdict


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Doubt | None:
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


def haze_advice(matrix: ReflectionMatrix, solution: Solution) -> Doubt | None:
    return HAZE if null_level(matrix, solution) > UNSCATTERED and haze_is_imaged(matrix.independent) else None


def null_level(matrix: ReflectionMatrix, solution: Solution) -> float:
    """The level that a tenth of the frames' power lies below, over the mean at its frequency; 0 in noise.

    That power is Σ |OTF|² over the planes, and one OTF's nulls are not another's. No frame is read.
    """
    whitening, stride = matrix.whitening, 1 + min(matrix.shape) // (2 * SAMPLE_SIDE)
    share = radius(matrix.shape)[::stride, ::stride] / whitening.limit
    signal = matrix.spectra.power[::stride, ::stride] - whitening.noise
    ring = np.floor((share - BAND[0]) * (RINGS / (BAND[1] - BAND[0])))
    rings = [values for index in range(RINGS) if len(values := signal[ring == index])]
    relative = [values / values.mean() for values in rings if values.mean() > whitening.noise]
    if sum(map(len, relative)) < MIN_BINS:
        return 0.0
    variance = np.square(solution.confocal[::stride, ::stride])
    rim = np.concatenate([variance[0], variance[-1], variance[:, 0], variance[:, -1]])
    level = np.quantile(np.concatenate(relative), 0.1)
    return float(level - FILLED_PER_EDGE * (rim.mean() / variance.mean()))


def _overlap(*planes: Plane) -> float:
    """The cosine between the outlines of two planes' light."""
    lights = (plane.power * np.square(np.maximum(plane.weight, 0)) for plane in planes)
    first, second = (blurred(light, OUTLINE * min(light.shape)) for light in lights)
    return float(divide(np.vdot(first, second), np.linalg.norm(first) * np.linalg.norm(second)))


def haze_is_imaged(matrix: ReflectionMatrix) -> bool:
    """Whether a quarter of the sharp light lacks the pattern, in both halves of the frames alike.

    Light from another depth is imaged along with the sample if both PSFs have an unscattered core. The faint
    speckle around that core still differs, so only the sample's own light carries the pattern of it.

    The pattern is the ripple on one half's power spectrum. How strongly a place carries it in the other half
    is Σ u · (ripple * u) / Σ u², over the whitened frames u and the pixels around.
    """
    spectra, shape = matrix.spectra, matrix.working
    reach = REACH * matrix.whitening.halo * shape[0] / matrix.shape[0]
    if reach < 2 * CORE:  # clear optics, whose only pattern is the sample's own
        return False
    rings, lag = Rings(shape, even=True), distances(shape)
    level = rings.spread(rings.mean(matrix.on_working_grid(spectra.power)))
    share = radius(shape) * (shape[0] / matrix.shape[0] / matrix.whitening.limit)
    gain = divide((share > HAZE_BAND[0]) & (share < HAZE_BAND[1]), np.sqrt(level))
    window = (1 - soft_disc(lag / CORE)) * soft_disc(lag / reach)

    def whitened(position: int) -> np.ndarray:
        return matrix.on_working_grid(spectra.frame(position)) * gain

    halves = [range(first, min(spectra.count, HAZE_FRAMES), 2) for first in (0, 1)]
    sums = np.zeros((2, 2, *shape), np.float32)
    for (carried, light), teaching, tested in zip(sums, halves, halves[::-1], strict=True):
        power = np.asarray(sum(energy(whitened(position)) for position in teaching))
        ripple = (divide(power, rings.spread(rings.mean(power))) - 1) * (gain > 0)
        ripple = cpu.rfft2(cpu.irfft2(ripple, shape) * window).real
        for spectrum in map(whitened, tested):
            frame = cpu.irfft2(spectrum, shape)
            carried += frame * cpu.irfft2(spectrum * ripple, shape)
            light += frame * frame
    sums = blurred(sums, PATCH)
    light = sums[:, 1].sum(axis=0)
    lit = light > light.mean()
    first, second = divide(sums[:, 0, lit], light[lit])
    order = np.argsort(first + second)
    enclosed = np.cumsum(light[lit][order]) / light[lit].sum()
    low, high = np.interp([0.25, 0.9], enclosed, (first + second)[order])
    return bool(low < MIN_EVENNESS * high and np.corrcoef(first, second)[0, 1] > MIN_REPEAT)
