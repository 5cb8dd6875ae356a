"""Laying tiles over a field, bringing them into register, and putting their pictures together."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from napari_iclass.backends.base import Shape
from napari_iclass.core.grid import cpu
from napari_iclass.core.imaging.psf import locate_psf
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.similarity import Match, register
from napari_iclass.core.spectra.edges import tukey

GUARD_TAPER = 0.3
DOUBTED_WEIGHT = 0.001  # a failed tile shows only where no reliable one reaches

MIN_SHARED = 0.2  # of a tile's area; diagonal neighbours mostly share their poor corners
# A tile shows its neighbour's ground as a displaced ghost, so matches alone drift. Centred PSFs do not.
ANCHOR = 0.4  # the weight of a tile's centred PSF, against 1 for a perfect match
OUTLIER_PIXELS = 1.0
ROUNDS = 20


def lay_tiles(shape: Shape, size: int | None, overlap: float) -> list[Tile]:
    """Equal tiles, row by row, that overlap by at least `overlap`; just one if it covers the field."""
    sides = [min(size or side, side) for side in shape]
    starts = [
        np.linspace(0, length - side, 1 + math.ceil((length - side) / (side * (1 - overlap)))).round()
        for length, side in zip(shape, sides, strict=True)
    ]
    return [Tile(int(top), int(left), *sides) for top, left in itertools.product(*starts)]


def border_guard(tile: Tile, shape: Shape) -> np.ndarray:
    """Fades out a tile's edge that faces away from the field's border, where it would wrap into full view."""
    fades = []
    for start, side, length in zip((tile.top, tile.left), tile.shape, shape, strict=True):
        fade, middle = tukey(side, GUARD_TAPER), side // 2
        if not start or start + side < length:
            fade[:middle] = 1
        if start or side == length:
            fade[middle:] = 1
        fades.append(fade)
    return np.outer(*fades)


def blend(solutions: Sequence[Solution], images: Iterable[np.ndarray], shape: Shape) -> np.ndarray:
    """One image for each solution, cross-faded. A tile counts most at its centre, far from its cut edges."""
    if solutions[0].tile.shape == shape:
        return next(iter(images))
    total, weights = np.zeros((2, *shape), np.float32)
    fades = (np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 4 + 1e-6 for side in solutions[0].tile.shape)
    window = np.outer(*(fade.astype(np.float32) for fade in fades))
    for solution, image in zip(solutions, images, strict=True):
        weight = window * DOUBTED_WEIGHT if solution.verdict.reliable is False else window
        total[solution.tile.slices] += weight * image
        weights[solution.tile.slices] += weight
    return np.divide(total, weights, out=total, where=weights > 0)


def contact_sheet(
    tiles: Sequence[Tile], pictures: Iterable[np.ndarray], every_tile: Sequence[Tile]
) -> np.ndarray:
    """The pictures of `tiles` side by side, in the tiles' own arrangement."""
    tops, lefts = sorted({tile.top for tile in every_tile}), sorted({tile.left for tile in every_tile})
    height, width = every_tile[0].shape
    sheet = np.zeros((len(tops), height, len(lefts), width), np.float32)
    for tile, picture in zip(tiles, pictures, strict=True):
        sheet[tops.index(tile.top), :, lefts.index(tile.left)] = picture
    return sheet.reshape(len(tops) * height, -1)


class Link(NamedTuple):
    moving: int
    fixed: int
    match: Match


class Stitcher:
    """Each tile has a shift that the frames cannot reveal, so it is matched with its earlier neighbours."""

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
