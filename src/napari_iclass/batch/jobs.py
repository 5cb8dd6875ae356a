"""The work on one stack, which runs wherever Dask puts it."""

import hashlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.batch.finding import Found, state_of
from napari_iclass.errors import IClassError, InputError
from napari_iclass.io.saving.results import Rendering
from napari_iclass.io.settings_file import SavedSettings
from napari_iclass.io.stack import Provenance, Stack, unpack
from napari_iclass.run import iterate


class Failure(NamedTuple):
    message: str
    unopened: bool = False  # the files cannot be seen from there, or are others of the same name

    @classmethod
    def of(cls, error: Exception, *, unopened: bool = False) -> "Failure":
        known = isinstance(error, IClassError)
        return cls(str(error) if known else f"Unexpected {type(error).__name__}: {error}", unopened)


@dataclass(frozen=True, eq=False)
class Job:
    stack: Found
    wanted: SavedSettings
    pixels: tuple[np.ndarray, Provenance] | None = None  # for a worker that cannot open the files

    @property
    def fingerprint(self) -> str:
        """Equal for jobs that give the same result."""
        source, (settings, *display) = self.stack.source, self.wanted
        fields = settings.model_dump(exclude={"device", "memory_limit"})
        if settings.sample == "still":  # as in batches from before there was such a setting
            del fields["sample"]
        facts = self.stack.state, source.select, source.frame_axis, source.variable, fields, display
        return hashlib.sha256(ascii(facts).encode()).hexdigest()

    def open(self) -> Stack:
        source = self.stack.source
        dataset = source.dataset()
        if state_of(dataset) != self.stack.state:
            raise InputError(f"{source.paths[0]} changed after the batch began. Run the batch again.")
        return dataset.stack(source.select, source.frame_axis)

    def with_pixels(self) -> "Job":
        frames, origin = unpack(self.open())
        return replace(self, pixels=(frames.compute(scheduler="threads"), origin))


def solve(job: Job, progress: Progress = ignore_progress) -> Rendering | Failure:
    """Nothing is written here, so a worker needs no access to the output, and may die at any time."""
    try:
        frames, origin = job.pixels or unpack(job.open())
    except Exception as error:
        return Failure.of(error, unopened=True)
    try:
        settings, sigma, reweighting = job.wanted
        for step in iterate(frames, settings, progress=progress, origin=origin):
            progress("Solving", step.iteration, step.iteration + step.iterations_left)
        rendering = step.result(progress).rendering(sigma, reweighting)
        rendering.result.close()
        return rendering
    except Exception as error:  # whatever is wrong with one stack, the rest go on
        return Failure.of(error)
