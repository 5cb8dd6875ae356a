"""The figures that only local PSFs have, and whether they would help where one was used."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_iclass.core.grid import divide
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import FAINT_VARIATION, OUT_OF_FOCUS
from napari_iclass.core.judge.focus import Focus, measure_focus
from napari_iclass.core.judge.verdict import Doubt, Verdict
from napari_iclass.core.judge.words import CONTINUE
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.models.varying.local_psfs import LocalPsfs
from napari_iclass.core.models.varying.nodes import NodeModel
from napari_iclass.core.models.varying.search import GridSearch
from napari_iclass.core.models.varying.solver import Estimate, Unmixer
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device_alongside
from napari_iclass.errors import MemoryLimitError

SPECKLE_GRAIN = 1.1  # pixels, times the band: a PSF's detail that is finer than this is its speckle
HALO_EDGE = 0.15  # of the speckle's strength at its strongest

TRIAL_ITERATIONS = 55  # the first grid has spread over the field by then

PSF_VARIES = Doubt(
    "psf_varies",
    "The PSF varies over the field, so one correction leaves ghosts or blur in a part of it.",
    "Set the scatterer to varying, which did better in a short trial.",
    certain=False,
)


def wander(local: LocalPsfs, band: float) -> float:
    """How far the halos' centres scatter, over their width. A part that is misplaced moves its halo back."""
    grain = np.array([0, 0, 1, 1]) * SPECKLE_GRAIN / band
    speckle = local.psfs - ndimage.gaussian_filter(local.psfs, grain)
    halos = np.sqrt(ndimage.gaussian_filter(np.square(speckle), grain))
    halos = np.maximum(halos - HALO_EDGE * halos.max((2, 3), keepdims=True), 0)
    halos *= divide(1, halos.sum((2, 3), keepdims=True))
    share, between, within = divide(local.light, local.light.sum()), 0.0, 0.0
    for profiles in (halos.sum(2), halos.sum(3)):
        places = np.arange(profiles.shape[-1])
        centres = profiles @ places
        between += np.sum(share * np.square(centres - np.sum(share * centres)))
        within += np.sum(share * (profiles @ np.square(places) - np.square(centres))) / 2
    return float(divide(between, within)) ** 0.5


@on_device_alongside
def local_focus(matrix: ReflectionMatrix, estimate: Estimate) -> Focus:
    """The frames are only filtered, so that nothing of the fitted image is printed on them."""
    frames, grid = WhitenedFrames(matrix), estimate.grid
    unmixer = Unmixer(NodeModel(matrix.backend, grid), estimate.otfs, frames.signal(grid.window))
    gain = matrix.on_output_grid(frames.gain)
    return measure_focus(matrix, gain, lambda frame: unmixer.filtered(frame[None])[0])


def after_search(verdict: Verdict, local: bool) -> Verdict:
    """The verdict with advice that suits this fit. `local`: a grid of PSFs gained on one."""
    if verdict.cause not in OUT_OF_FOCUS:
        return verdict
    finding = "Even with local PSFs" if local else "Local PSFs did no better than one, and"
    advice = "See the agreement map, and record more frames or more light, or crop to a smaller field."
    return replace(
        verdict, seen=f"{finding} the image may hold ghosts or haze, at least in a part.", advice=advice
    )


def cut_short(verdict: Verdict) -> Verdict:
    if verdict.cause not in OUT_OF_FOCUS:
        return verdict
    seen = "The run ended before the local PSFs were found."
    return replace(verdict, cause="unsettled", seen=seen, advice=CONTINUE)


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Doubt | None:
    matrix = matrix.independent
    if solution.verdict.cause not in OUT_OF_FOCUS or not can_hold_out(matrix.spectra):
        return None
    if solution.verdict.figures["variation"] < FAINT_VARIATION:
        return None
    states = GridSearch(matrix, suspected=True).run(solution.correction)
    try:
        for state in itertools.islice(states, TRIAL_ITERATIONS):
            tick()
            if state.best.varies:
                return PSF_VARIES
    except (MemoryLimitError, FloatingPointError):  # then the run itself would not get through either
        return None
    return None
