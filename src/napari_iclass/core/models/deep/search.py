"""Finding the planes one after another: an ordinary fit to the light that is left proposes the next."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from napari_iclass.core.catalogue import MAX_PLANES
from napari_iclass.core.imaging.psf import centred
from napari_iclass.core.models.deep.solver import Check, PlaneSolver
from napari_iclass.core.models.deep.unmixing import Plane
from napari_iclass.core.solve.fit import RobustFit, State
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device

PROPOSAL_ITERATIONS = 48  # the second of five planes took about 40
PROPOSAL_STRIDE = 4  # so many of them count as one iteration, being far cheaper than a joint pass
TRIAL_PASSES, CLOSING_PASSES = 2, 2
# These lie between the true planes of 34 simulated deep samples and the proposals on 140 flat ones.
MAX_UNEXPLAINED = 0.97  # of what the held-out frames had left without the new plane
MIN_SKEW, MIN_MEAN_MATCH = 0.06, 0.3
MIN_EVIDENCE = 0.52  # their sum: a sparse plane has more skew, and a dense one matches the mean better
MIN_SHARE = 0.05  # of the first plane's; errors in that one's PSF can leave as much
MAX_LIKENESS = 0.5  # to a known plane's PSF; planes 4 radians apart are alike by 0.35


class Stage(NamedTuple):
    planes: list[Plane]  # those that are confirmed so far
    change: float  # how far the OTFs in hand moved, as an rms share; for small changes, radians
    last: bool = False


def search(solver: PlaneSolver, correction: np.ndarray) -> Iterator[Stage]:
    """A stage for each iteration. `correction` is the centred one of an ordinary fit to all the light."""
    planes = [solver.plane_of(solver.matrix, correction)]
    planes = yield from _refined(solver, planes, TRIAL_PASSES, shown=planes)
    check = solver.check(planes)
    while len(planes) < MAX_PLANES:
        proposal = yield from _proposed(solver, planes)
        if any(proposal.likeness(plane) > MAX_LIKENESS for plane in planes):
            break
        *known, new = more = yield from _refined(solver, [*planes, proposal], TRIAL_PASSES, shown=planes)
        before, check = check, solver.check(more)
        distinct = all(new.likeness(plane) <= MAX_LIKENESS for plane in known)
        if not (_confirms(check, before) and distinct and new.share > MIN_SHARE * known[0].share):
            break
        planes = more
        yield Stage(planes, 0.0)
    if len(planes) > 1:
        planes = yield from _refined(solver, planes, CLOSING_PASSES, shown=planes)
    yield Stage(planes, 0.0, last=True)


def _confirms(check: Check, before: Check) -> bool:
    return (
        check.unexplained < MAX_UNEXPLAINED * before.unexplained
        and check.skew > MIN_SKEW
        and check.mean_match > MIN_MEAN_MATCH
        and check.skew + check.mean_match > MIN_EVIDENCE
    )


def _refined(
    solver: PlaneSolver, planes: list[Plane], passes: int, shown: list[Plane]
) -> Generator[Stage, None, list[Plane]]:
    for _ in range(passes):
        earlier, planes = planes, solver.refined(planes)
        pairs = zip(planes, earlier, strict=True)
        change = max(np.linalg.norm(new.otf - old.otf) / np.linalg.norm(old.otf) for new, old in pairs)
        yield Stage(shown, float(change))
    return planes


def _proposed(solver: PlaneSolver, planes: list[Plane]) -> Generator[Stage, None, Plane]:
    remainder = solver.remainder(planes)
    fit = RobustFit(remainder, remainder.settings)
    for state in fit.search(PROPOSAL_ITERATIONS):  # with no closing, as the held-out frames must judge it
        if state.record.iteration % PROPOSAL_STRIDE == 0:
            yield Stage(planes, state.record.change)
    return solver.plane_of(remainder, _correction(remainder, state))


@on_device
def _correction(matrix: ReflectionMatrix, state: State) -> np.ndarray:
    backend, amplitude = matrix.backend, matrix.backend.to_device(matrix.psf_amplitude)
    correction, _ = centred(backend, state.iterate.guess.correction, amplitude, matrix.working, matrix.shape)
    return backend.to_host(correction)
