"""Whether a film's correction can be trusted, and whether another model's frames are a film.

Held-out frames show other pictures, so it is the correction that is judged: each half of the film must keep
it, when fitted alone.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import blurred, blurred_light, cpu, divide, frequencies, gaussian_filter, radius
from napari_iclass.core.imaging.outline import Outline, ripple_match
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.verdict import HALVES, Doubt, Verdict
from napari_iclass.core.models.moving.psf import placed, upright
from napari_iclass.core.models.moving.solver import FilmSolver, Refiner, disorder, likely_halo
from napari_iclass.core.solve.kind import MIN_FRAMES, STEADY_FLUX, light_is_steady, scatterer_changes
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.transform import MIN_FRAMES_TO_JUDGE

HALF_ITERATIONS, TRIAL_ITERATIONS = 12, 20
CHECKED_FRAMES, TRIAL_FRAMES = 12, 16
# The halves must agree more, the more the corrected frames look like noise. Of 130 random films, the wrong
# ones that agreed by over 0.35 had a disorder from 1.25 up, and none of those reached 0.8.
DISORDERS, AGREEMENTS = (1.2, 1.26), (0.35, 0.8)
# They must also agree by the first figure, plus the second over the grains across the halo. Two unrelated
# scatterers gave 0.43 with 6 grains, and a wrong film of five frames 0.74 with about 10.
CHANCE = 0.3, 5
FEW_GRAINS = 5  # with fewer, a sample's own ripple passes for the PSF's
MISFIT = 0.55  # of the median frame's match with the PSF; in sound films the worst frame had over 0.75
MIN_RESHAPING = 0.1  # shifted copies gave up to 0.06, and films from 0.15
MAX_POINTNESS = 0.75  # shifted copies gave from 0.8, and films up to 0.7
OVERFILLED_POINTNESS = 0.42  # a sample that fills the field can pass for such a PSF; real digits gave 0.35
NARROW_RIPPLE = 0.25  # of the field: a `Whitening.halo` that belies such a PSF, so that any one frame counts
# The PSF's structure over the film's. Films gave up to 1.02, or 0.88 under steady light. Changing scatterers
# gave from 1.04, or from 0.79 where the film or the PSF was a few spots, with a pointness over `SPOTS`.
MAX_STRUCTURE = 1.3
STEADY_STRUCTURES, SPOTS = (0.95, 0.7), (0.25, 0.5)
# What changes between the frames holds lines: some, or too many for speckle. Still benches that made a
# reliable film rarely passed 1, and real digits and deforming cells gave from 1.03.
LINES = 1.01, 1.1

SAMPLE_MOVES = Doubt(
    "sample_moves",
    "The sample moves, or flares: one fixed PSF restores the frames, and they show different pictures.",
    "Set the sample to moving.",
    certain=False,
)
FEW_FRAMES = Doubt(
    "few_frames", f"A film needs {MIN_FRAMES_TO_JUDGE} frames to be judged.", "Record more.", certain=False
)
ONLY_NOISE = Doubt(
    "only_noise", "The frames differ by little but noise.", "Record with more light, or longer."
)
ONLY_SHIFTED = Doubt(
    "only_shifted",
    "The frames are one picture at several places, which cannot tell the sample from the PSF.",
    "The sample must turn, deform or flare; or else light it with speckle.",
)
UNSETTLED = Doubt("unsettled", "The fit had not come to rest.", "Continue it, or allow more iterations.")
HALVES_DISAGREE = Doubt(
    "halves_disagree",
    "The two halves of the film give different corrections.",
    "Keep the scatterer still, and record more frames, more light or more movement.",
)
UNCONFIRMED = Doubt(
    "unconfirmed",
    "The halves agree in part, but for frames so noisy, or a PSF of so few grains, that may be chance.",
    "Record more frames, more light or more movement.",
    certain=False,
)
TOUCHED = Doubt(
    "scatterer_touched",
    "The PSF fits some of the frames and not others.",
    "Set frame_range to a stretch in which the scatterer stood still.",
)
ROLES_SWAPPED = Doubt(
    "roles_swapped",
    "The film looks like speckle and the PSF like a sample, as if it were the scatterer that changes.",
    "",
    certain=False,
)
LONE_SPOT = Doubt(
    "only_shifted",
    "Each frame restores to little more than a spot, so the PSF may hold the sample.",
    "Record more movement.",
    certain=False,
)


def judge_film(
    matrix: ReflectionMatrix, correction: np.ndarray, psf: np.ndarray, settled: bool, progress: Progress
) -> Verdict:
    figure, needed, doubt = None, AGREEMENTS[0], _doubt_of_frames(matrix)
    if doubt is None:
        outline = Outline(psf)
        figure = _agreement(matrix, correction, outline, progress)
        grains = outline.width * matrix.whitening.band
        by_chance = min(CHANCE[0] + CHANCE[1] / grains, AGREEMENTS[1])
        needed = max(float(np.interp(disorder(matrix, correction), DISORDERS, AGREEMENTS)), by_chance)
        if not settled:
            doubt = UNSETTLED
        elif figure < needed:
            doubt = HALVES_DISAGREE if figure < AGREEMENTS[0] else UNCONFIRMED
        elif grains > FEW_GRAINS and _some_frames_misfit(matrix, psf):
            doubt = TOUCHED
        else:
            doubt = _doubt_of_film(matrix, correction, outline)
    seen = "Both halves of the film give the same correction."
    return Verdict(True, figure, needed, seen, measure=HALVES).doubted(doubt)


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Doubt | None:
    """Speckle on a still sample makes a valid film too, so there must first be a sign that it is not that."""
    spectra, verdict = matrix.spectra, solution.verdict
    # Speckle makes the total light flare, which the MTF shows at no cost.
    flares = matrix.mtf[0, 0] ** 2 >= STEADY_FLUX
    if (verdict.reliable and flares) or _doubt_of_frames(matrix):
        return None
    correction, condemned = solution.correction, verdict.reliable is False
    if condemned:  # and so perhaps stalled, where no refinement would help
        solver = FilmSolver(matrix, None, likely_halo(matrix))
        for step in range(2 * TRIAL_ITERATIONS):
            tick()
            working = solver.step(range(min(spectra.count, TRIAL_FRAMES)), step < TRIAL_ITERATIONS)[0]
        rivals = correction, matrix.on_output_grid(working)
        correction = min((upright(matrix, each)[0] for each in rivals), key=partial(disorder, matrix))
    refined = Refiner(matrix).refine(upright(matrix, correction)[0])
    correction = next(itertools.islice(refined, TRIAL_ITERATIONS, None))[0]
    if flares or not light_is_steady(spectra):
        changes = _corrected(matrix, correction, with_mean=False)
        lines = np.median([_kurtosis(matrix, each, 4) / _kurtosis(matrix, each, 1) for each in changes])
        unexplained = condemned and verdict.cause != "uneven_focus"  # whose ghosts hold a few lines too
        suspect = unexplained or scatterer_changes(matrix)
        if lines < (LINES[0] if suspect else LINES[1]):
            return None
    correction, psf = placed(matrix, correction)
    if not judge_film(matrix, correction, psf, settled=True, progress=lambda *_: tick()).reliable:
        return None
    return SAMPLE_MOVES


def _doubt_of_frames(matrix: ReflectionMatrix) -> Doubt | None:
    if matrix.spectra.count < MIN_FRAMES_TO_JUDGE:
        return FEW_FRAMES
    if not matrix.whitening.band:
        return ONLY_NOISE
    return ONLY_SHIFTED if _reshaping(matrix) < MIN_RESHAPING else None


def _doubt_of_film(matrix: ReflectionMatrix, correction: np.ndarray, outline: Outline) -> Doubt | None:
    """frame = PSF * sample does not say which of the two is which, or that the sample is no mere point."""
    spectra, film = matrix.spectra, _corrected(matrix, correction, with_mean=True)
    each_pointness = [_pointness(matrix, frame) for frame in film]
    pointness = np.median(each_pointness)
    if pointness > MAX_POINTNESS:
        return ONLY_SHIFTED
    belied = matrix.whitening.halo < NARROW_RIPPLE * min(matrix.shape)
    if outline.overfills and (max(each_pointness) if belied else pointness) > OVERFILLED_POINTNESS:
        return LONE_SPOT
    psf, limit = _levelled(matrix, [correction.conj() * np.sqrt(spectra.power)]), MAX_STRUCTURE
    if spectra.count < MIN_FRAMES or scatterer_changes(matrix):
        spotlike = pointness > SPOTS[0] or _pointness(matrix, psf[0]) > SPOTS[1]
        limit = STEADY_STRUCTURES[1] if spotlike else STEADY_STRUCTURES[0]
    return ROLES_SWAPPED if _structure(matrix, psf) > limit * _structure(matrix, film) else None


def _pointness(matrix: ReflectionMatrix, spectrum: np.ndarray) -> float:
    """An image's peak, over the highest that any phase would give it."""
    peak, highest = (cpu.irfft2(each, matrix.working).max() for each in (spectrum, abs(spectrum)))
    return float(divide(peak, highest))


def _some_frames_misfit(matrix: ReflectionMatrix, psf: np.ndarray) -> bool:
    frames = map(matrix.spectra.whole, matrix.spectra.spread(CHECKED_FRAMES // 2))
    matches = np.array([ripple_match(psf, cpu.irfft2(frame, matrix.shape)) for frame in frames])
    matches = matches[np.isfinite(matches)]
    return len(matches) > 1 and matches.min() < MISFIT * np.median(matches)


def _reshaping(matrix: ReflectionMatrix) -> float:
    """The variance of a frequency's modulus over the frames, as a share of that of its complex value.

    A shift turns only the phase, and gives 0. Unrelated pictures give 1 − π/4.
    """
    spectra, whitening = matrix.spectra, matrix.whitening
    positions = spectra.spread(CHECKED_FRAMES)
    total, squares = np.zeros((2, *spectra.power.shape))
    for position in positions:
        modulus = np.abs(spectra.whole(position)).astype(float)
        total, squares = total + modulus, squares + modulus**2
    variance = (squares - total**2 / len(positions)) / (len(positions) - 1) - whitening.noise / 2
    weight = whitening.signal * np.square(whitening.gain)
    signal = np.maximum(spectra.power - whitening.noise, 0)
    return float(divide(np.sum(variance * weight), np.sum(signal * weight)))


def _agreement(
    matrix: ReflectionMatrix, correction: np.ndarray, outline: Outline, progress: Progress
) -> float:
    """The peak correlation between the corrections that the two halves make of this one."""
    count = matrix.spectra.count
    # The PSF shows its halo far better than the power of a few frames does.
    halo = math.inf if outline.overfills else outline.width
    halves = []
    for done, frames in enumerate((range(count // 2), range(count // 2, count))):
        progress("Judging", done, 2)
        solver = FilmSolver(matrix, correction, halo)
        for _ in range(HALF_ITERATIONS):
            refitted = solver.step(frames, searching=False)[0]
        halves.append(refitted)
    matrix.sweeps.drop_cache()
    weight = matrix.on_working_grid(np.square(matrix.whitening.signal))
    match = cpu.irfft2(halves[0] * halves[1].conj() * weight, matrix.working)
    return float(divide(match.max(), cpu.irfft2(weight, matrix.working)[0, 0]))


def _corrected(matrix: ReflectionMatrix, correction: np.ndarray, with_mean: bool) -> list[np.ndarray]:
    read = matrix.spectra.whole if with_mean else matrix.spectra.frame
    return _levelled(matrix, (read(at) * correction for at in matrix.spectra.spread(CHECKED_FRAMES // 2)))


def _levelled(matrix: ReflectionMatrix, spectra: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Their fine detail, whitened alike in all directions, on the working grid and of the order of 1."""
    shape, whitening = matrix.shape, matrix.whitening
    smooth = matrix.rings.smoothed(matrix.spectra.power)
    gain = np.maximum(1 - whitening.noise / smooth, 0) * (radius(shape) < whitening.band) / np.sqrt(smooth)
    gain *= (1 - gaussian_filter(shape, 3)) * shape[0]
    return [matrix.on_working_grid(spectrum * gain) for spectrum in spectra]


def _kurtosis(matrix: ReflectionMatrix, spectrum: np.ndarray, directions: int) -> float:
    """Of an image as it is, or seen in each of several directions.

    Seen in one direction speckle is nearly Gaussian, while lines, edges and lone points stay peaked.
    """
    angle = np.arctan2(*frequencies(matrix.working)).astype(np.float32)
    wedges = (np.cos(angle - turn * np.pi / directions) ** 8 for turn in range(directions))
    views = [spectrum] if directions == 1 else [spectrum * wedge for wedge in wedges]
    squares = np.square([cpu.irfft2(view, matrix.working) for view in views])
    return float(divide(np.mean(squares * squares), np.mean(np.square(squares.mean((1, 2))))))


def _structure(matrix: ReflectionMatrix, spectra: list[np.ndarray]) -> float:
    """How far images are from speckle: their kurtosis in four directions, over that of their envelope."""
    images = [cpu.irfft2(spectrum, matrix.working) for spectrum in spectra]
    power = np.mean([divide(image * image, image.var()) for image in images], axis=0)
    near = blurred(power, 2)
    envelope = blurred_light(power, max(float(near.sum() / np.linalg.norm(near)) / 4, 2))
    kurtosis = np.median([_kurtosis(matrix, spectrum, 4) for spectrum in spectra])
    return float(kurtosis * envelope.mean() ** 2 / np.mean(envelope * envelope))
