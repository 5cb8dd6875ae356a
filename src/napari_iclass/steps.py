"""What `iterate` yields."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_iclass.backends.cpu import CpuBackend, thread_count
from napari_iclass.backends.cuda import GpuFullError
from napari_iclass.backends.threads import Progress, ignore_progress, marked
from napari_iclass.core.field import Field, TiledField, WholeField, solve_tile
from napari_iclass.core.imaging.preview import Preview
from napari_iclass.core.imaging.reweighting import (
    DEFAULT_REWEIGHTING,
    Reweighting,
    check_display,
    effective_sigmas,
)
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.models.dispatch import advised, snapshots
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.solve.history import Record
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.tiles import Stitcher
from napari_iclass.errors import MemoryLimitError
from napari_iclass.result import Result
from napari_iclass.scheduling import map_jobs

Adviser = Callable[[ReflectionMatrix, Solution, Progress], Solution]


class Step:
    """A run after one more iteration or, with tiles, one more tile.

    Pictures are made only when asked for, from any thread, and stay valid as the run goes on.

    Attributes
    ----------
    unit : str
        What the steps count: "iteration" or "tile".
    iteration, limit : int
        This step's number, from 1, and the highest that the run may reach.
    iterations_left : int
        An estimate; 0 on the last step.
    change : float
        How far the phase mask moved, in rms radians.
    figure : float or None
        The held-out agreement, while frames are held out.
    frames : int
        How many took part.
    """

    def __init__(self, unsolved: Result, history: list[Record], snapshot: Snapshot, field: Field) -> None:
        self._unsolved, self._history, self._snapshot, self._field = unsolved, history, snapshot, field
        record, gave_up = snapshot.record, not (snapshot.iterations_left or snapshot.converged)
        self.unit = "tile" if unsolved.tiled else "iteration"
        limit = len(unsolved.boxes) if unsolved.tiled else unsolved.settings.iterations
        self.iteration, self.limit = record.iteration, record.iteration if gave_up else limit
        self.change, self.figure, self.frames = record.change, record.figure, record.frames
        self.iterations_left, self.converged = snapshot.iterations_left, snapshot.converged
        self.device, self.device_note = unsolved.device, unsolved.backend.note
        self.calibration = unsolved.calibration
        self.reweightings = unsolved.model.reweightings

    @property
    def history(self) -> tuple[Record, ...]:
        return tuple(self._history[: self.iteration])

    def preview(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Preview:
        """Make an image that is quicker and rougher than the result's: it may use only some of the frames.

        Parameters
        ----------
        sigma
            As for `Result.image`; None for automatic.
        reweighting
            Likewise.

        Returns
        -------
        Preview
            The `image`, and the `sigma` and `reweighting` that it was made with.
        """
        check_display(sigma, reweighting)
        default = DEFAULT_REWEIGHTING[self._unsolved.settings.method]
        return self._snapshot.pictures.preview(sigma, reweighting or default)

    @property
    def phase_mask(self) -> np.ndarray:
        """The correction's phase in radians, with zero frequency in the middle."""
        return self._snapshot.pictures.phase_mask

    @property
    def sigma_range(self) -> tuple[float, float]:
        """As for a `Result`."""
        if isinstance(tiles := self._snapshot.pictures, _Stitched):
            return tiles.result.sigma_range
        return effective_sigmas(self._field.matrix(self._unsolved.boxes[0]).mtf)

    def result(self, progress: Progress = ignore_progress, *, adviser: Adviser | None = advised) -> Result:
        """Finish the images and the verdict. The run can still go on.

        Parameters
        ----------
        progress
            As for `iterate`.
        adviser
            What tries the other models for a remedy, which can take seconds. `Live` brings its own.

        Returns
        -------
        Result
            The result, were the run to end here.
        """
        if isinstance(tiles := self._snapshot.pictures, _Stitched):
            return self._unsolved.solved(tiles.result.solutions)
        solution = self._snapshot.finish(self.history, progress := marked(progress))
        if adviser:
            try:
                solution = adviser(self._field.matrix(solution.tile), solution, progress)
            except (MemoryError, MemoryLimitError, GpuFullError):
                advice = f"{solution.verdict.advice} Memory ran out before the other models were tried."
                solution = replace(solution, verdict=replace(solution.verdict, advice=advice.strip()))
        return self._unsolved.solved((solution,))


@dataclass
class _Stitched:
    """The pictures of the first `count` tiles."""

    unsolved: Result
    stitcher: Stitcher
    count: int

    @cached_property
    def result(self) -> Result:
        return self.unsolved.solved(self.stitcher.aligned(self.count))

    def preview(self, sigma: float | None, asked: Reweighting) -> Preview:
        sigma, asked = self.result.display(sigma, asked)
        return Preview(self.result.image(sigma, asked), sigma, asked)

    @property
    def phase_mask(self) -> np.ndarray:
        return self.result.phase_mask

    def last(self, progress: Progress) -> Solution:
        return self.result.solutions[-1]


def fit_steps(unsolved: Result, field: WholeField, start: np.ndarray | None) -> Iterator[Step]:
    history: list[Record] = []
    for snapshot in snapshots(field.whole, start):
        history.append(snapshot.record)
        yield Step(unsolved, history, snapshot, field)


def tile_steps(unsolved: Result, field: TiledField, scheduler: str | None) -> Iterator[Step]:
    tiles, stitcher = unsolved.boxes, Stitcher()
    jobs = ((field.cut(tile), tile, unsolved.settings) for tile in tiles)
    history: list[Record] = []
    # A GPU sizes its batches by the memory that is free, so it takes one tile at a time.
    threads = thread_count() // thread_count(tiles[0].shape) if isinstance(field.backend, CpuBackend) else 1
    for solution in map_jobs(solve_tile, jobs, scheduler, threads):
        stitcher.add(solution)
        last = solution.history[-1]
        history.append(Record(len(history) + 1, last.change, solution.verdict.figure, last.frames))
        left, so_far = len(tiles) - len(history), _Stitched(unsolved, stitcher, len(history))
        yield Step(unsolved, history, Snapshot(history[-1], left, left == 0, so_far, so_far.last), field)
