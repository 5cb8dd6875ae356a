"""Running the local fit to its end: where it starts, how it spreads, and which grid it keeps."""

import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.backends.stores import ScratchStore, new_store
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.models.varying import MAX_REDUNDANCY
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.models.varying.growth import Growth, Limits, upright
from napari_iclass.core.models.varying.nodes import NodeGrid
from napari_iclass.core.models.varying.solver import NodeSolver
from napari_iclass.core.models.varying.trial import Referee, Trial
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device, on_device_alongside

# These values were found on simulated beads, filaments and cells.
SEARCH_FRAMES = 20  # noise-free frames' worth that the search for a grid uses
SPACING_PER_REACH = 0.7  # of the first grid
MIN_FIRST_SPACING, MIN_SPACING = 25, 19  # working pixels; a smaller tent draws the sample into a blob
FIRST_CELLS = (3, 10)  # the fewest and the most along the side of a square field, in the first grid
COARSER, FINER = 1.5, 0.8  # the ratio of a grid's spacing to that of the one before
MIN_ITERATIONS, SETTLING_ITERATIONS = 4, 8  # on each grid, once every node may learn
TOLERANCE = 0.04
NO_LIMITS = Limits()
STEEP_LOSS = 0.05  # a finer grid is tried only if a coarser one, and one PSF, lose so much merit


@dataclass(frozen=True, eq=False)
class VaryingState:
    iteration: int
    change: float  # how far the local OTFs moved, as an rms share; for small changes, radians
    frames: int  # how many were fitted
    current: Trial
    best: Trial  # what to finish if the run ends here
    converged: bool = False

    @property
    def figure(self) -> float:
        return self.current.figure

    @property
    def grid(self) -> Shape:
        return self.current.estimate.grid.counts

    @property
    def power(self) -> DeviceArray:
        return self.current.estimate.power

    @property
    def varies(self) -> bool:
        """Whether any grid has gained on one PSF. If not, the ordinary result is the better one."""
        return self.best.varies


Stage = Generator[VaryingState, None, Trial]


def fit_varying(
    matrix: ReflectionMatrix, correction: np.ndarray, suspected: bool = False
) -> Iterator[VaryingState]:
    """A state for each iteration, or none if no frames are held out to choose a grid by.

    `correction` is the centred one of the whole field, at the output shape. `suspected` says that its verdict
    found the PSF to vary.
    """
    if can_hold_out(matrix.spectra):
        yield from _Search(WhitenedFrames(matrix), suspected).run(correction)


class _Search:
    def __init__(self, frames: WhitenedFrames, suspected: bool) -> None:
        self._frames, self.sweeps = frames, frames.sweeps
        spectra = frames.spectra
        scratch = isinstance(spectra.store, ScratchStore)
        self._corrected = new_store(spectra.fitted, frames.shape, np.float32, scratch)
        self._referee = Referee(frames, suspected)
        signal = frames.signal(frames.shape)
        enough = math.ceil(divide(SEARCH_FRAMES * np.count_nonzero(signal), float(signal.sum())))
        self._count = enough if 0 < 1.25 * enough < spectra.fitted else spectra.fitted
        self._iteration, self._change = 0, 0.0
        self._best: Trial | None = None

    def run(self, correction: np.ndarray) -> Iterator[VaryingState]:
        whole, fitted = self._grid(math.inf), self._frames.spectra.fitted
        psf = self._frames.whitened_psf(correction)[None, None]
        one = yield from self._stage(whole, whole.interpolated(psf, whole))
        best = yield from self._choose_grid(one)
        if best.varies and self._count < fitted:
            self._count, self._best = fitted, None
            best = yield from self._refit(best, best.estimate.grid)
        yield VaryingState(self._iteration + 1, self._change, self._count, best, best, converged=True)

    def _choose_grid(self, one: Trial) -> Stage:
        """A coarser grid starts from a finer one. A finer one is grown anew, free of the other's faults."""
        whole = one.estimate.grid
        side = math.prod(whole.shape) ** 0.5
        spacing = min(max(SPACING_PER_REACH * whole.reach, side / FIRST_CELLS[1]), side / FIRST_CELLS[0])
        spacing = max(spacing, MIN_FIRST_SPACING)
        growth = Growth(self.sweeps.to_host(one.estimate.power), spacing)
        seed = upright(
            self._psfs((yield from self._stage(whole, self._psfs(one), growth.seed(), settling=0)))
        )

        def grown(grid: NodeGrid) -> Stage:
            return self._stage(grid, whole.interpolated(seed, grid), growth.over(grid))

        best = first = last = yield from grown(self._grid(spacing))
        for grid in self._other_grids(spacing, COARSER):
            last = yield from self._refit(best, grid)
            if not last.beats(best):
                break
            best = last
        if best is first and first.merit - STEEP_LOSS > max(last.merit, one.merit):
            for grid in self._other_grids(spacing, FINER):
                last = yield from grown(grid)
                if not last.beats(best):
                    break
                best = last
        return best if best.beats(one) else one

    def _other_grids(self, spacing: float, ratio: float) -> Iterator[NodeGrid]:
        seen = self._grid(spacing).counts
        while (spacing := spacing * ratio) >= MIN_SPACING:
            grid = self._grid(spacing)
            if grid.counts == (1, 1) or (ratio < 1 and grid.redundancy > MAX_REDUNDANCY):
                return
            if grid.counts != seen:
                seen = grid.counts
                yield grid

    def _refit(self, trial: Trial, grid: NodeGrid) -> Stage:
        return self._stage(grid, trial.estimate.grid.interpolated(self._psfs(trial), grid))

    def _stage(
        self,
        grid: NodeGrid,
        psfs: np.ndarray,
        limited: Iterable[Limits] = (),
        settling: int = SETTLING_ITERATIONS,
    ) -> Stage:
        """An iteration for each of the `limited`, and then some without limits."""
        solver = NodeSolver(self._frames, self._corrected, self._count, grid, psfs)
        del psfs  # as large as all the OTFs
        unlimited = 0
        for limits in itertools.chain(limited, [NO_LIMITS] * settling):
            trial, self._change = self._advance(solver, limits)
            best = trial if self._best is None or trial.beats(self._best) else self._best
            self._iteration += 1
            yield VaryingState(self._iteration, self._change, self._count, trial, best)
            unlimited += limits is NO_LIMITS
            if unlimited >= MIN_ITERATIONS and self._change < TOLERANCE:
                break
        self._best = best
        return trial

    @on_device
    def _advance(self, solver: NodeSolver, limits: Limits) -> tuple[Trial, float]:
        estimate, change = solver.advance(limits)
        return self._referee.judge(estimate), change

    def _grid(self, spacing: float) -> NodeGrid:
        return NodeGrid.regular(self._frames.shape, spacing, self._frames.reach)

    @on_device_alongside
    def _psfs(self, trial: Trial) -> np.ndarray:
        return trial.estimate.psfs(self._frames.backend)
