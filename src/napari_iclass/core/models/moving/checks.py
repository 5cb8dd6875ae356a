"""The rules for a film, and whether another model's frames are one."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge import rules
from napari_iclass.core.judge.rules import find_doubt, judged, rule
from napari_iclass.core.judge.verdict import HALVES, Doubt, Verdict
from napari_iclass.core.models.moving.figures import Figures, lines_in_the_changes, of_frames, with_fit
from napari_iclass.core.models.moving.psf import placed, upright
from napari_iclass.core.models.moving.solver import FilmSolver, Refiner, disorder, likely_halo
from napari_iclass.core.solve import kind
from napari_iclass.core.solve.matrix import ReflectionMatrix

TRIAL_ITERATIONS, TRIAL_FRAMES = 20, 16
# The halves must agree more, the more the corrected frames look like noise. Of 130 random films, the wrong
# ones that agreed by over 0.35 had a disorder from 1.25 up, and none of those reached 0.8.
DISORDERS, AGREEMENTS = (1.2, 1.26), (0.35, 0.8)
# They must also agree by the first figure, plus the second over the grains across the halo. Two unrelated
# scatterers gave 0.43 with 6 grains, and a wrong film of five frames 0.74 with about 10.
CHANCE = 0.3, 5
FEW_GRAINS = 5  # with fewer, a sample's own ripple passes for the PSF's
MISFIT = 0.55  # in sound films the worst frame had over 0.75
MIN_RESHAPING = 0.1  # shifted copies gave up to 0.06, and films from 0.15
MAX_POINTNESS = 0.75  # shifted copies gave from 0.8, and films up to 0.7
OVERFILLED_POINTNESS = 0.42  # real digits gave 0.35
NARROW_RIPPLE = 0.25
GLOW = 0.15  # of `light_at_edge`; above it, most simulated films scored 0.8 or less
# Of `psf_structure`. Films gave up to 1.02, or 0.88 under steady light. Changing scatterers gave from 1.04,
# or from 0.79 where the film or the PSF was a few spots, with a pointness over `SPOTS`.
MAX_STRUCTURE = 1.3
STEADY_STRUCTURES, SPOTS = (0.95, 0.7), (0.25, 0.5)
# Some lines in the changes, or too many for speckle. Still benches that made a reliable film rarely passed 1,
# and real digits and deforming cells gave from 1.03.
LINES = 1.01, 1.1

SAMPLE_MOVES = Doubt(
    "sample_moves",
    "The sample moves, or flares: one fixed PSF restores the frames, and they show different pictures.",
    "Set the sample to moving.",
    certain=False,
)


def agreement_needed(figures: Figures) -> float:
    if math.isnan(figures.agreement):
        return AGREEMENTS[0]
    by_chance = min(CHANCE[0] + CHANCE[1] / figures.grains, AGREEMENTS[1])
    return max(float(np.interp(figures.disorder, DISORDERS, AGREEMENTS)), by_chance)


@rule("refutes", "only_noise")
def only_noise(figures: Figures) -> bool:
    return not figures.band


@rule("refutes", "only_shifted")
def only_the_phases_change(figures: Figures) -> bool:
    return figures.reshaping < MIN_RESHAPING


@rule("refutes", "unsettled")
def unsettled(figures: Figures) -> bool:
    return not figures.settled


@rule("refutes", "halves_disagree")
def halves_disagree(figures: Figures) -> bool:
    return figures.agreement < AGREEMENTS[0]


@rule("doubts", "unconfirmed")
def halves_may_agree_by_chance(figures: Figures) -> bool:
    return figures.agreement < agreement_needed(figures)


@rule("refutes", "scatterer_touched")
def a_frame_has_another_psf(figures: Figures) -> bool:
    return figures.grains > FEW_GRAINS and figures.worst_frame_match < MISFIT


@rule("refutes", "only_shifted")
def film_is_one_point(figures: Figures) -> bool:
    return figures.pointness > MAX_POINTNESS


@rule("doubts", "only_shifted")
def psf_may_hold_the_sample(figures: Figures) -> bool:
    """A sample that fills the field can pass for an overfilling PSF. A narrow ripple belies such a PSF."""
    pointness = figures.highest_pointness if figures.ripple_width < NARROW_RIPPLE else figures.pointness
    return figures.overfills and pointness > OVERFILLED_POINTNESS


@rule("doubts", "roles_swapped")
def psf_looks_like_a_sample(figures: Figures) -> bool:
    if figures.frames >= kind.MIN_FRAMES and not kind.scatterer_changes(figures):
        return figures.psf_structure > MAX_STRUCTURE
    spotlike = figures.pointness > SPOTS[0] or figures.psf_pointness > SPOTS[1]
    return figures.psf_structure > STEADY_STRUCTURES[spotlike]


@rule("doubts", "background_glow")
def glow_reaches_the_edge(figures: Figures) -> bool:
    """The PSF is found from what changes, so a steady glow is restored poorly, and so is all that is dim."""
    return figures.light_at_edge > GLOW and not figures.overfills


RULES = (
    *(rules.few_frames, rules.lattice, only_noise, only_the_phases_change, unsettled, rules.dim),
    *(halves_disagree, halves_may_agree_by_chance, a_frame_has_another_psf, film_is_one_point),
    *(psf_may_hold_the_sample, psf_looks_like_a_sample, glow_reaches_the_edge),
)


def judge_film(
    matrix: ReflectionMatrix, correction: np.ndarray, psf: np.ndarray, settled: bool, progress: Progress
) -> Verdict:
    figures, agreement = of_frames(matrix), None
    if not find_doubt(RULES, figures):
        figures = with_fit(replace(figures, settled=settled), matrix, correction, psf, progress)
        agreement = figures.agreement
    seen = "Both halves of the film give the same correction."
    return judged(Verdict(True, agreement, agreement_needed(figures), seen, measure=HALVES), RULES, figures)


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Doubt | None:
    """Speckle on a still sample makes a valid film too, so there must first be a sign that it is not that."""
    frames, verdict = kind.frame_figures(matrix), solution.verdict
    total_light_flares = matrix.mtf[0, 0] ** 2 >= kind.STEADY_FLUX
    if (verdict.reliable and total_light_flares) or find_doubt(RULES, of_frames(matrix)):
        return None
    correction = _trial_correction(matrix, solution, tick)
    if total_light_flares or frames.levelled or frames.flux >= kind.STEADY_FLUX:
        unexplained = verdict.reliable is False and verdict.cause != "uneven_focus"  # ghosts hold lines too
        suspect = unexplained or kind.scatterer_changes(frames)
        if lines_in_the_changes(matrix, correction) < (LINES[0] if suspect else LINES[1]):
            return None
    film = judge_film(matrix, *placed(matrix, correction), settled=True, progress=lambda *_: tick())
    return SAMPLE_MOVES if film.cause in (None, "background_glow") else None


def _trial_correction(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> np.ndarray:
    """A short fit of the film. An unreliable solution may have stalled, so it gets a fresh rival."""
    correction = solution.correction
    if solution.verdict.reliable is False:
        solver, frames = FilmSolver(matrix, None, likely_halo(matrix)), range(matrix.spectra.count)
        for step in range(2 * TRIAL_ITERATIONS):
            tick()
            working = solver.step(frames[:TRIAL_FRAMES], searching=step < TRIAL_ITERATIONS)[0]
        rivals = correction, matrix.on_output_grid(working)
        correction = min((upright(matrix, each)[0] for each in rivals), key=partial(disorder, matrix))
    refined = Refiner(matrix).refine(upright(matrix, correction)[0])
    return next(itertools.islice(refined, TRIAL_ITERATIONS, None))[0]
