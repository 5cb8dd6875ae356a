"""Bringing tiles into register. Each has a shift of its own, which the frames cannot reveal."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_iclass.core.edges import tukey
from napari_iclass.core.patch import Box, Patch
from napari_iclass.core.similarity import Match, register

MIN_SHARED = 0.2  # of a tile's area; diagonal neighbours mostly share their poor corners
MIN_CORRELATION = 0.2
ANCHOR = 1e-3  # a weak pull towards each tile's own centred PSF fixes the shift of the whole
OUTLIER_PIXELS = 1.0


class Stitcher:
    """Collects tiles as they are solved, and matches each with the neighbours that came before."""

    def __init__(self) -> None:
        self.patches: list[Patch] = []
        self._links: list[tuple[int, int, Match]] = []

    def add(self, patch: Patch) -> None:
        for index, other in enumerate(self.patches):
            if False not in (patch.verdict.reliable, other.verdict.reliable):
                match = _match(patch, other)
                if match and match.correlation >= MIN_CORRELATION:
                    self._links.append((len(self.patches), index, match))
        self.patches.append(patch)

    def aligned(self, count: int) -> tuple[Patch, ...]:
        """The first `count` tiles, each moved to agree with its neighbours."""
        shifts = _best_shifts(count, [link for link in self._links if link[0] < count])
        return tuple(
            patch.shifted((y, x)) for patch, (y, x) in zip(self.patches, shifts.tolist(), strict=False)
        )


def _match(moving: Patch, fixed: Patch) -> Match | None:
    first, second = moving.box, fixed.box
    top, left = max(first.top, second.top), max(first.left, second.left)
    height, width = first.height - abs(first.top - second.top), first.width - abs(first.left - second.left)
    if min(height, width) <= 0 or height * width < MIN_SHARED * first.height * first.width:
        return None

    def detail(patch: Patch) -> np.ndarray:
        part = patch.balanced[Box(top - patch.box.top, left - patch.box.left, height, width).slices]
        return (part - ndimage.gaussian_filter(part, 4)) * np.outer(tukey(height, 0.3), tukey(width, 0.3))

    return register(detail(moving), detail(fixed))


def _best_shifts(count: int, links: Sequence[tuple[int, int, Match]]) -> np.ndarray:
    """Least squares over all links, reweighted so that a false match is outvoted by the loops it breaks."""
    shifts = np.zeros((count, 2))
    if not links:
        return shifts
    moving, fixed = (np.array([link[end] for link in links]) for end in (0, 1))
    measured = np.array([match.shift for *_, match in links])
    trust = weights = np.array([match.correlation for *_, match in links]) ** 4
    for _ in range(20):
        system, pulls = ANCHOR * trust.min() * np.eye(count), np.zeros((count, 2))
        for (rows, row_sign), (columns, column_sign) in itertools.product(
            [(moving, 1), (fixed, -1)], repeat=2
        ):
            np.add.at(system, (rows, columns), row_sign * column_sign * weights)
        np.add.at(pulls, moving, weights[:, None] * measured)
        np.add.at(pulls, fixed, -weights[:, None] * measured)
        shifts = np.linalg.solve(system, pulls)
        misses = np.linalg.norm(shifts[moving] - shifts[fixed] - measured, axis=1)
        weights = trust / (1 + np.square(misses / OUTLIER_PIXELS))
    return shifts
