"""Running the local fit to its end: where it starts, how it spreads, and which grid it keeps.

The frames leave each PSF's position open, so parts of the field that lock in on their own land a few pixels
apart. So the fit spreads from one spot: a node that learns from light which its neighbour has already placed
stays in register with it. Grids are compared by what frames that they never saw make of them.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.host_memory import allowed_memory, format_bytes
from napari_iclass.backends.stores import GpuStore, ScratchStore, Store, new_store
from napari_iclass.core.catalogue import MAX_REDUNDANCY, VARYING, window_bytes
from napari_iclass.core.grid import blurred_light, circular_mean, divide
from napari_iclass.core.memory_plan import solving_bytes
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.models.varying.nodes import NodeGrid
from napari_iclass.core.models.varying.solver import GRAIN, SURROUND, Estimate, Limits, NodeSolver
from napari_iclass.core.solve.held_out import HeldOutCheck
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device, on_device_alongside
from napari_iclass.errors import MemoryLimitError

# These values were found on simulated beads, filaments and cells.
SEARCH_FRAMES = 20  # noise-free frames' worth that the search for a grid uses
SPACING_PER_REACH = 0.7  # of the first grid
MIN_FIRST_SPACING, MIN_SPACING = 25, 19  # working pixels; a smaller tent draws the sample into a blob
FIRST_CELLS = (3, 10)  # the fewest and the most along the side of a square field, in the first grid
COARSER, FINER = 1.5, 0.8  # the ratio of a grid's spacing to that of the one before
MIN_SETTLING, SETTLING, TOLERANCE = 4, 8, 0.04  # iterations on each grid, once every node may learn
SEED_ITERATIONS, SEED_RADIUS = 12, 0.7  # this and the front are in node spacings
FRONT_START, FRONT_WIDTH, FRONT_SPEED = 1.0, 0.6, 0.15  # a faster front leaves more parts out of register
LIT = 0.3  # of the mean power; the front stops once it has passed all that is brighter

# Of merit. A grid that gained less than the first scored much as the static result did. One PSF can reach
# the third too, so that counts only if the static verdict found the PSF to vary.
GAIN_OVER_ONE, GAIN_OVER_COARSER, GAIN_IF_SUSPECTED = 0.2, 0.03, 0.1
STEEP_LOSS = 0.05  # a finer grid is tried only if a coarser one, and one PSF, lose so much
# Behind a narrow halo frames agree on their ghosts too, so one PSF has high merit. The skew does not
# follow: a grid that raised that by the first, and lost less merit than the second, scored no worse.
SKEW_OVER_ONE, TOLERATED_LOSS = 0.08, 0.1
MIN_CONTRAST = 0.2  # below this lies chance, whose ratios are not gains


@dataclass(frozen=True, eq=False)
class Trial:
    estimate: Estimate
    figure: float  # the held-out agreement
    merit: float  # only its differences mean anything

    @property
    def varies(self) -> bool:
        return self.estimate.grid.counts != (1, 1)


@dataclass(frozen=True, eq=False)
class VaryingState:
    change: float  # how far the local OTFs moved, as an rms share; for small changes, radians
    frames: int  # how many were fitted
    current: Trial
    best: Trial  # what to finish if the run ends here. Unless it `varies`, the static result is better
    converged: bool = False


Stage = Generator[VaryingState, None, Trial]


class GridSearch:
    """Needs held-out frames. `suspected` says that the static verdict found the PSF to vary."""

    @on_device_alongside
    def __init__(self, matrix: ReflectionMatrix, suspected: bool = False) -> None:
        frames = self._frames = WhitenedFrames(matrix)
        self._matrix, self.sweeps = matrix, matrix.sweeps
        backend, spectra = matrix.backend, matrix.spectra
        self._gain_needed = GAIN_IF_SUSPECTED if suspected else GAIN_OVER_ONE
        self._check = HeldOutCheck(backend, frames.shape, spectra.shape, frames.band)
        self._scratch = isinstance(spectra.store, ScratchStore)
        self._corrected: Store
        if backend.xp is not np and self.sweeps.layout.cache:
            self._corrected = GpuStore(backend, backend.xp.empty((spectra.fitted, *frames.shape), "float32"))
        else:
            self._corrected = new_store(spectra.fitted, frames.shape, np.float32, self._scratch)
        signal = frames.signal(frames.shape)
        enough = math.ceil(divide(SEARCH_FRAMES * np.count_nonzero(signal), signal.sum()))
        self._count = enough if 0 < 1.25 * enough < spectra.fitted else spectra.fitted
        self._change = 0.0
        self._best: Trial | None = None

    def run(self, correction: np.ndarray) -> Iterator[VaryingState]:
        """A state for each iteration, starting from the static fit's centred correction."""
        whole, fitted = self._grid(math.inf), self._frames.spectra.fitted
        psf = self._frames.whitened_psf(correction)[None, None]
        one = yield from self._stage(whole, whole.interpolated(psf, whole))
        best = yield from self._choose_grid(one)
        if best.varies and self._count < fitted:
            self._count, self._best = fitted, None
            best = yield from self._refit(best, best.estimate.grid)
        yield VaryingState(self._change, self._count, best, best, converged=True)

    def _choose_grid(self, one: Trial) -> Stage:
        """A coarser grid starts from a finer one. A finer one is grown anew, free of the other's faults."""
        whole = one.estimate.grid
        side = math.prod(whole.shape) ** 0.5
        spacing = min(max(SPACING_PER_REACH * whole.reach, side / FIRST_CELLS[1]), side / FIRST_CELLS[0])
        spacing = max(spacing, MIN_FIRST_SPACING)
        if shortfall := self._shortfall(self._grid(spacing)):
            raise MemoryLimitError(
                f"Local PSFs under so wide a halo need {format_bytes(shortfall)} more memory than is "
                "allowed. Crop or low-pass the frames, or raise memory_limit."
            )
        distance, farthest = _from_sharpest_spot(self.sweeps.to_host(one.estimate.power), spacing)
        spot = Limits(spot=np.exp(-np.square(distance / (SEED_RADIUS * spacing)) / 2))
        seeded = yield from self._stage(whole, self._psfs(one), [spot] * SEED_ITERATIONS, settling=0)
        seed = _upright(self._psfs(seeded))

        def grown(grid: NodeGrid) -> Stage:
            to_nodes = distance[np.ix_(grid.rows.astype(int), grid.columns.astype(int))] / grid.spacing
            fronts = np.arange(FRONT_START, farthest / grid.spacing, FRONT_SPEED)
            freedoms = (np.square(np.clip((front - to_nodes) / FRONT_WIDTH, 0, 1)) for front in fronts)
            return self._stage(grid, whole.interpolated(seed, grid), [Limits(freedom=f) for f in freedoms])

        best = first = last = yield from grown(self._grid(spacing))
        for grid in self._other_grids(spacing, COARSER):
            last = yield from self._refit(best, grid)
            if not self._beats(last, best):
                break
            best = last
        if best is first and first.merit - STEEP_LOSS > max(last.merit, one.merit):
            for grid in self._other_grids(spacing, FINER):
                last = yield from grown(grid)
                if not self._beats(last, best):
                    break
                best = last
        return best if self._beats(best, one) else one

    def _other_grids(self, spacing: float, ratio: float) -> Iterator[NodeGrid]:
        seen = self._grid(spacing).counts
        while (spacing := spacing * ratio) >= MIN_SPACING:
            grid = self._grid(spacing)
            if grid.counts == (1, 1) or (ratio < 1 and grid.redundancy > MAX_REDUNDANCY):
                return
            if grid.counts != seen and not self._shortfall(grid):
                seen = grid.counts
                yield grid

    def _shortfall(self, grid: NodeGrid) -> int:
        """The bytes of host memory that this grid lacks, if it is larger than the memory plan foresaw."""
        matrix, pixels, count = self._matrix, math.prod(grid.shape), self._matrix.spectra.count
        windows, field = window_bytes(grid.redundancy * pixels, count, pixels), math.prod(matrix.shape)
        if matrix.backend.xp is not np or windows <= VARYING.working_bytes(count, field):
            return 0
        held = solving_bytes(matrix.shape) + (0 if self._scratch else 4 * count * (field + pixels))
        return max(held + windows - allowed_memory(matrix.settings.memory_limit), 0)

    def _refit(self, trial: Trial, grid: NodeGrid) -> Stage:
        return self._stage(grid, trial.estimate.grid.interpolated(self._psfs(trial), grid))

    def _stage(
        self, grid: NodeGrid, psfs: np.ndarray, limited: Sequence[Limits] = (), settling: int = SETTLING
    ) -> Stage:
        """An iteration for each of the `limited`, and then up to `settling` without limits."""
        solver = NodeSolver(self._frames, self._corrected, self._count, grid, psfs)
        del psfs  # as large as all the OTFs
        for settled, limits in enumerate([*limited, *[Limits()] * settling], 1 - len(limited)):
            trial, self._change = self._advance(solver, limits)
            best = trial if self._best is None or self._beats(trial, self._best) else self._best
            yield VaryingState(self._change, self._count, trial, best)
            if settled >= MIN_SETTLING and self._change < TOLERANCE:
                break
        self._best = best
        return trial

    @on_device
    def _advance(self, solver: NodeSolver, limits: Limits) -> tuple[Trial, float]:
        """Agreement alone is nearly as high with one patch sharp as with all; contrast alone favours blobs.

        So merit = atanh(agreement) + log(contrast): on these scales a gain counts the same at any level.
        """
        estimate, change = solver.advance(limits)
        figure, finest, _ = self._check.measure(estimate.power, estimate.held_out_power)
        agreement = float(np.arctanh(np.clip([figure, finest], -0.999, 0.999)).mean())
        contrast = max(estimate.contrast(self._frames.backend), MIN_CONTRAST)
        return Trial(estimate, figure, agreement + math.log(contrast)), change

    def _beats(self, trial: Trial, other: Trial) -> bool:
        """More nodes have to earn their place."""
        finer, gain = len(trial.estimate.otfs) > len(other.estimate.otfs), trial.merit - other.merit
        if other.varies:
            return gain > (GAIN_OVER_COARSER if finer else 0)
        sharper = trial.estimate.held_out_skew > other.estimate.held_out_skew + SKEW_OVER_ONE
        return gain > self._gain_needed or (finer and sharper and gain > -TOLERATED_LOSS)

    def _grid(self, spacing: float) -> NodeGrid:
        return NodeGrid.regular(self._frames.shape, spacing, self._frames.reach)

    @on_device_alongside
    def _psfs(self, trial: Trial) -> np.ndarray:
        return trial.estimate.psfs(self._frames.backend)


def _from_sharpest_spot(power: np.ndarray, spacing: float) -> tuple[np.ndarray, float]:
    """Each pixel's distance from where one correction shows the most detail, and that of the farthest lit."""
    power = divide(power, power.mean())
    surround = blurred_light(power, SURROUND)
    detail = blurred_light(np.square(blurred_light(power, GRAIN) - surround), SEED_RADIUS * spacing / 2)
    spot_y, spot_x = divmod(int(detail.argmax()), power.shape[1])
    y, x = np.ogrid[: power.shape[0], : power.shape[1]]
    distance = np.hypot(y - spot_y, x - spot_x, dtype=np.float32)
    return distance, float(distance[surround > LIT].max(initial=0))


def _upright(psf: np.ndarray) -> np.ndarray:
    """A PSF on its last two axes, made positive and moved so that its energy is centred on [0, 0]."""
    energy = np.square(psf).reshape(psf.shape[-2:])
    shift = -np.rint(np.multiply(circular_mean(energy), energy.shape)).astype(int)
    return np.roll(psf, shift, (-2, -1)) * (-1 if np.sum(psf * energy) < 0 else 1)
