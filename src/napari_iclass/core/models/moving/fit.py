"""The fit of a film, in three stages that each go on from the best correction so far, and its images.

The static search treats what changes between the frames as speckle. Its answer is then refined. Last, the
refinement starts afresh, since with few frames either can stall on ghosts.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import cpu, divide, filtered, phase_picture
from napari_iclass.core.imaging.film import Film, neutral_sigma
from napari_iclass.core.imaging.preview import Preview
from napari_iclass.core.imaging.reweighting import Reweighting, inverse_mtf
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.models.moving.checks import judge_film
from napari_iclass.core.models.moving.psf import placed, upright
from napari_iclass.core.models.moving.solver import FilmSolver, Refiner, disorder, likely_halo
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.solve.history import Record
from napari_iclass.core.solve.matrix import ReflectionMatrix

SEARCHING, REFINING = 60, 40  # iterations at most; the second from each start
AT_REST = 3 / 8  # of the tolerance, so 0.03 radians by default
MEAN_GROUPS = 256  # a longer film's mean is taken over so many runs of frames, each restored as one


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None) -> Iterator[Snapshot]:
    limit = matrix.settings.iterations
    for iteration, (found, change, left) in enumerate(itertools.islice(_stages(matrix, start), limit), 1):
        record = Record(iteration, change, None, matrix.spectra.count)
        yield Snapshot(record, min(left, limit - iteration), left == 0 and found.at_rest, found, found.solve)


def _stages(matrix: ReflectionMatrix, start: np.ndarray | None) -> Iterator[tuple["_Found", float, int]]:
    """For each iteration: what it shows, how far its correction moved, and how many more may follow."""
    tolerance = AT_REST * matrix.settings.effective_tolerance
    solver = FilmSolver(matrix, start, likely_halo(matrix))
    for step in range(1, SEARCHING + 1):
        working, change = solver.step(range(matrix.spectra.usable), searching=step <= SEARCHING / 2)
        best = _Found(matrix, matrix.on_output_grid(working), settled=False)
        yield best, change, SEARCHING - step + 2 * REFINING
        if change < tolerance:
            break
    matrix.sweeps.drop_cache()
    refiner = Refiner(matrix)
    starts = upright(matrix, best.correction)[0], np.ones_like(best.correction)
    best = _Found(matrix, starts[0], settled=True, at_rest=change < tolerance)
    for stage, first in enumerate(starts, 1):
        for step, (correction, change) in enumerate(refiner.refine(first), 1):
            later = REFINING * (len(starts) - stage)
            if change < tolerance or step == REFINING:
                refined = _Found(matrix, correction, settled=True, at_rest=change < tolerance)
                best = min(best, refined, key=lambda found: found.disorder)
                yield best, change, later
                break
            yield best, change, later + REFINING - step


class _Found:
    """A correction, with the pictures and the solution that it gives."""

    def __init__(
        self, matrix: ReflectionMatrix, correction: np.ndarray, settled: bool, at_rest: bool = False
    ) -> None:
        self.at_rest = at_rest  # its stage ended by itself, and not at its cap
        self._matrix, self.correction, self._settled = matrix, correction, settled

    @cached_property
    def disorder(self) -> float:
        return disorder(self._matrix, self.correction)

    def preview(self, sigma: float | None, asked: Reweighting) -> Preview:
        sigma = sigma or self._sigma
        return Preview(self._film.quick(None, sigma), sigma, "balanced")

    @property
    def phase_mask(self) -> np.ndarray:
        return phase_picture(np.angle(self._placed[0]), self._matrix.shape)

    def solve(self, progress: Progress) -> Solution:
        matrix, spectra = self._matrix, self._matrix.spectra
        shape, (correction, psf) = matrix.shape, self._placed
        verdict = judge_film(matrix, correction, psf, self._settled, progress)
        edges = np.linspace(0, spectra.count, min(spectra.count, MEAN_GROUPS) + 1).round().astype(int)
        mean = np.zeros(shape, np.float32)
        for first, stop in itertools.pairwise(edges.tolist()):
            progress("Restoring the film", stop, spectra.count)
            mean += self._film.restored(first, self._sigma, stop - first) * ((stop - first) / spectra.count)
        uncorrected = np.maximum(spectra.mean * np.float32(spectra.scale), 0)
        phase_corrected = cpu.irfft2(spectra.mean_spectrum * correction, shape) + spectra.mean.mean()
        return Solution(
            Tile(0, 0, *shape),
            confocal=uncorrected,
            class_image=np.maximum(phase_corrected * np.float32(spectra.scale), 0),
            balanced=filtered(mean, 1 / inverse_mtf(self._mtf, self._sigma)),
            correction=correction,
            mtf=self._mtf,
            auto_sigma={"balanced": self._sigma},
            verdict=verdict,
            psf=psf,
        )

    @cached_property
    def _placed(self) -> tuple[np.ndarray, np.ndarray]:
        return placed(self._matrix, self.correction)

    @cached_property
    def _mtf(self) -> np.ndarray:
        amplitude = np.abs(cpu.rfft2(self._placed[1]))
        return divide(amplitude, amplitude.max())

    @cached_property
    def _sigma(self) -> float:
        return neutral_sigma(self._mtf, self._matrix.shape, self._matrix.whitening.cutoff)

    @cached_property
    def _film(self) -> Film:
        return Film(self._matrix, self._placed[1], self._mtf, self._sigma)
