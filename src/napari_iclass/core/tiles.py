"""A run over overlapping tiles, each with its own correction."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_iclass.backends.cpu import thread_count
from napari_iclass.backends.devices import select_backend
from napari_iclass.core.finishing import finish
from napari_iclass.core.fit import Record
from napari_iclass.core.measurement import Measurement, TileFrames
from napari_iclass.core.origin import Origin
from napari_iclass.core.parallel import Progress, ignore_progress
from napari_iclass.core.patch import Box, Patch
from napari_iclass.core.problem import Problem
from napari_iclass.core.result import Result
from napari_iclass.core.reweighting import Reweighting
from napari_iclass.core.scheduling import map_jobs
from napari_iclass.core.settings import Settings
from napari_iclass.core.step import Preview, Step
from napari_iclass.core.stitching import Stitcher


@dataclass(frozen=True)
class TileJob:
    frames: TileFrames
    box: Box
    settings: Settings


def solve_tile(job: TileJob) -> Patch:
    """Runs wherever Dask puts it, on that machine's own device."""
    backend = select_backend(job.settings.device)
    problem = Problem(job.frames, job.box.shape, job.settings, backend, "cached", ignore_progress)
    history = []
    for state in problem.fit():
        history.append(state.record)
    return finish(problem, job.box, state, history, ignore_progress)


class TileStep(Step):
    unit = "tile"

    def __init__(
        self, measurement: Measurement, origin: Origin, stitcher: Stitcher, history: list[Record]
    ) -> None:
        done, total = len(history), len(measurement.boxes)
        super().__init__(measurement, origin, history, total, total - done, converged=done == total)
        self._stitcher = stitcher

    def preview(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Preview:
        result = self._so_far
        sigma, reweighting = result.display(sigma, reweighting)
        return Preview(result.image(sigma, reweighting), sigma, reweighting)

    @property
    def phase_mask(self) -> np.ndarray:
        return self._so_far.phase_mask

    def result(self, progress: Progress = ignore_progress) -> Result:
        return Result.of(self._measurement, self._origin, self._so_far.patches)

    @cached_property
    def _so_far(self) -> Result:
        return Result.of(self._measurement, self._origin, self._stitcher.aligned(self.iteration))


def tile_steps(measurement: Measurement, origin: Origin) -> Iterator[Step]:
    boxes, stitcher = measurement.boxes, Stitcher()
    jobs = (TileJob(measurement.tile(box), box, measurement.settings) for box in boxes)
    history: list[Record] = []
    for patch in map_jobs(
        solve_tile, jobs, measurement.scheduler, lanes=thread_count() // thread_count(boxes[0].shape)
    ):
        stitcher.add(patch)
        last = patch.history[-1]
        history.append(Record(len(history) + 1, last.change, patch.verdict.figure, last.frames))
        yield TileStep(measurement, origin, stitcher, history)
