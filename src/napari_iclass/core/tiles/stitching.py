"""Bringing tiles into register. Each has a shift of its own, which the frames cannot reveal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from napari_iclass.core.grid import cpu
from napari_iclass.core.imaging.psf import locate_psf
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.similarity import Match, register
from napari_iclass.core.spectra.edges import tukey

MIN_SHARED = 0.2  # of a tile's area; diagonal neighbours mostly share their poor corners
# A tile shows its neighbour's ground as a displaced ghost, so matches alone drift. Centred PSFs do not.
ANCHOR = 0.4  # the weight of a tile's centred PSF, against 1 for a perfect match
OUTLIER_PIXELS = 1.0
ROUNDS = 20


class Link(NamedTuple):
    moving: int
    fixed: int
    match: Match


class Stitcher:
    """Collects tiles as they are solved, and matches each with the neighbours that came before."""

    def __init__(self) -> None:
        self._solutions: list[Solution] = []
        self._centres: list[np.ndarray] = []
        self._links: list[Link] = []

    def add(self, solution: Solution) -> None:
        for index, other in enumerate(self._solutions):
            failed = solution.verdict.reliable is False or other.verdict.reliable is False
            if not failed and (match := _match(solution, other)):
                self._links.append(Link(len(self._solutions), index, match))
        centre, _ = locate_psf(cpu, solution.mtf * solution.correction.conj(), solution.tile.shape)
        self._centres.append(np.multiply(centre, solution.tile.shape))
        self._solutions.append(solution)

    def aligned(self, count: int) -> tuple[Solution, ...]:
        """The first `count` tiles, each moved to agree with its neighbours."""
        links = [link for link in self._links if link.moving < count]
        shifts = _best_shifts(np.array(self._centres[:count]), links).tolist()
        return tuple(each.shifted((y, x)) for each, (y, x) in zip(self._solutions, shifts, strict=False))


def _match(moving: Solution, fixed: Solution) -> Match | None:
    first, second = moving.tile, fixed.tile
    top, left = max(first.top, second.top), max(first.left, second.left)
    height, width = first.height - abs(first.top - second.top), first.width - abs(first.left - second.left)
    if min(height, width) <= 0 or height * width < MIN_SHARED * first.height * first.width:
        return None

    def detail(solution: Solution) -> np.ndarray:
        shared = Tile(top - solution.tile.top, left - solution.tile.left, height, width)
        part = solution.balanced[shared.slices]
        return (part - ndimage.gaussian_filter(part, 4)) * np.outer(tukey(height, 0.3), tukey(width, 0.3))

    return register(detail(moving), detail(fixed))


def _best_shifts(centres: np.ndarray, links: Sequence[Link]) -> np.ndarray:
    """Minimises Σ w · |shift_moving − shift_fixed − measured|² + ANCHOR · Σ |shift − centre|², in pixels.

    The links are weighted anew in each round, so that a false match is outvoted by the loops that it breaks.
    """
    if not links:
        return centres
    identity = sparse.identity(len(centres), format="csr")
    differences = identity[[link.moving for link in links]] - identity[[link.fixed for link in links]]
    measured = np.array([link.match.shift for link in links])
    trust = np.array([link.match.correlation for link in links]) ** 4
    shifts = centres
    for _ in range(ROUNDS):
        misses = np.linalg.norm(differences @ shifts - measured, axis=1)
        weighted = differences.T @ sparse.diags(trust / np.square(1 + np.square(misses / OUTLIER_PIXELS)))
        system = (weighted @ differences + ANCHOR * identity).tocsc()
        shifts = sparse.linalg.spsolve(system, weighted @ measured + ANCHOR * centres)
    return shifts
