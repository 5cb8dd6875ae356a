"""Planes at several depths. The ordinary fit comes first, and stands unless a second plane is confirmed.

Each plane's frames, rid of the others' light, are then finished as a flat sample's.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.catalogue import DEEP
from napari_iclass.core.grid import cpu, divide, filtered, full_plane, radius, unit
from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.imaging.restoration import in_counts
from napari_iclass.core.imaging.reweighting import Dehazer, Reweighting, inverse_mtf
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.verdict import Doubt, Verdict
from napari_iclass.core.judge.words import CONTINUE
from napari_iclass.core.models.deep.checks import NOT_PARTED, haze_advice, judge_planes, null_level
from napari_iclass.core.models.deep.depths import find_places
from napari_iclass.core.models.deep.planes import Planes
from napari_iclass.core.models.deep.search import search
from napari_iclass.core.models.deep.solver import PlaneSolver
from napari_iclass.core.models.deep.unmixing import Plane
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.fit import continued, finish
from napari_iclass.core.solve.fit import fit
from napari_iclass.core.solve.history import Record
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.whitening import DETAIL_BAND

FITTED_FRAMES = 96  # the PSFs are learnt from so many at most; the images use all
TYPICAL_ITERATIONS = 12  # of the search for one more plane, for the progress bar
CUT_SHORT = Doubt(
    "unsettled", "The run ended before the search for further planes did.", CONTINUE, certain=False
)


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None) -> Iterator[Snapshot]:
    return continued(matrix, start, _searched, TYPICAL_ITERATIONS, partial(_unless_in_doubt, CUT_SHORT))


def _searched(matrix: ReflectionMatrix, last: Snapshot, ordinary: Solution) -> Iterator[Snapshot]:
    solver, cache = PlaneSolver(matrix.fitted, FITTED_FRAMES), PreviewCache(matrix)
    centred = solver.sweeps.to_device(matrix.fitted.on_working_grid(ordinary.correction))
    for iteration, stage in enumerate(search(solver, ordinary.correction), last.record.iteration + 1):
        record = Record(iteration, stage.change, None, len(solver.fitted))
        snapshot = replace(last, record=record, iterations_left=0 if stage.last else TYPICAL_ITERATIONS)
        if len(stage.planes) > 1:
            power = np.asarray(sum(plane.power for plane in stage.planes))
            pictures = Previews(cache, iteration, centred, solver.sweeps.to_device(power), unmixed=True)
            solve = partial(deep_solution, matrix, ordinary, solver, stage.planes)
            snapshot = replace(snapshot, converged=True, pictures=pictures, solve=solve)
        elif stage.last and (haze := haze_advice(matrix, ordinary)):
            snapshot = snapshot.rejudged(partial(_unless_in_doubt, haze))
        yield snapshot


def _unless_in_doubt(doubt: Doubt, verdict: Verdict) -> Verdict:
    return verdict.doubted(doubt) if verdict.reliable else verdict


def deep_solution(
    matrix: ReflectionMatrix, ordinary: Solution, solver: PlaneSolver, planes: list[Plane], progress: Progress
) -> Solution:
    """Its images are the sums of the planes'. Its correction and PSF are those of the strongest plane."""
    planes, solutions, nulls = sorted(planes, key=lambda plane: -plane.share), [], []
    for plane, own in zip(planes, solver.of_each(planes, matrix.spectra, progress), strict=True):
        start = solver.matrix.on_output_grid(unit(np, plane.otf.conj(), 0))
        solutions.append(
            _as_bright_as_its_speckle(own, finish(own, deque(fit(own, start), maxlen=1)[0], progress))
        )
        nulls.append(null_level(own, solutions[-1]))
    shown = [each for each in solutions if each.verdict.reliable is not False]
    if not shown:  # the ordinary image is then the best there is
        return replace(ordinary, verdict=_unless_in_doubt(NOT_PARTED, ordinary.verdict))

    psfs = np.array([each.psf for each in shown])
    places = find_places(psfs, full_plane(matrix.mtf, matrix.shape), progress)
    strongest = shown[0]
    if places:
        order = np.argsort(places.depths)
        shown = [each.shifted(shift) for each, shift in zip(shown, places.shifts, strict=True)]
        strongest, shown = shown[0], [shown[index] for index in order]
    sigmas: dict[Reweighting, float] = {kind: strongest.auto_sigma[kind] for kind in DEEP.reweightings}
    restored = np.array([_rehazed(each, "restored", matrix.mtf, sigmas["restored"]) for each in shown])
    blurred = cpu.rfft2(restored.sum(axis=0)) * inverse_mtf(matrix.mtf, sigmas["restored"]) * matrix.mtf
    record = Planes(
        restored=restored * in_counts(cpu, matrix, blurred, correction=None, shape=matrix.shape),
        balanced=np.array([_rehazed(each, "balanced", matrix.mtf, sigmas["balanced"]) for each in shown]),
        psfs=np.array([each.psf for each in shown]),
        verdicts=tuple(each.verdict for each in shown),
        depths=np.sort(places.depths) - places.depths.min() if places else None,
    )
    maps = [each.agreement_map for each in shown if each.agreement_map is not None]
    return replace(
        strongest,
        confocal=ordinary.confocal,
        class_image=np.sqrt(sum(np.square(each.class_image) for each in shown)),
        restored=record.restored.sum(axis=0),
        balanced=record.balanced.sum(axis=0),
        mtf=matrix.mtf,
        auto_sigma=sigmas,
        verdict=judge_planes(record.verdicts, len(planes), min(nulls), ordered=bool(places)),
        agreement_map=np.max(maps, axis=0),
        model_data=record,
    )


def _as_bright_as_its_speckle(matrix: ReflectionMatrix, solution: Solution) -> Solution:
    """Planes share the mean frame's coarse detail, so their ratio is read from their fine speckle."""
    share = radius(matrix.shape) / matrix.whitening.cutoff
    power = matrix.spectra.power[(share > DETAIL_BAND[0]) & (share < DETAIL_BAND[1])].mean()
    hazy = solution.start("restored")
    image = filtered(hazy, inverse_mtf(solution.mtf, solution.auto_sigma["restored"]))
    return replace(solution, restored=hazy * divide(float(power) ** 0.5, np.linalg.norm(image)))


def _rehazed(solution: Solution, kind: Reweighting, mtf: np.ndarray, sigma: float) -> np.ndarray:
    """The image that `mtf` + `sigma` turns into this plane's best, so that one σ serves all the planes."""
    best = Dehazer.of_image(cpu, solution.start(kind), solution.mtf, kind).image(solution.auto_sigma[kind])
    return filtered(best, 1 / inverse_mtf(mtf, sigma))
