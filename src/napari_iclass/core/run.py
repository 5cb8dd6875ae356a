"""The entry points: frames in, steps or a result out."""

from collections import deque
from collections.abc import Generator
from typing import Any

import numpy as np

from napari_iclass.core.measurement import Measurement
from napari_iclass.core.origin import Origin, unpack
from napari_iclass.core.parallel import Progress, ignore_progress
from napari_iclass.core.preview import fit_steps
from napari_iclass.core.result import Result
from napari_iclass.core.settings import Settings
from napari_iclass.core.step import Step
from napari_iclass.core.svd import decompose
from napari_iclass.core.tiles import tile_steps


def iterate(
    frames: Any,
    settings: Settings | None = None,
    *,
    progress: Progress = ignore_progress,
    origin: Origin | None = None,
    scheduler: str | None = None,
) -> Generator[Step, None, None]:
    """Solve a (frame, y, x) array or a `Stack`, yielding one step per iteration, or per tile.

    `progress(stage, done, total)` is called while the frames load; an exception from it cancels the run.
    `origin` gives the name and calibration of an array. `scheduler` is a Dask cluster's address, for tiles.
    """
    frames, origin = unpack(frames, origin)
    measurement = Measurement(frames, settings or Settings(), progress, scheduler)
    if measurement.whole:
        yield from fit_steps(measurement, measurement.whole, origin)
    else:
        yield from tile_steps(measurement, origin)


def reconstruct(
    frames: Any,
    settings: Settings | None = None,
    *,
    progress: Progress = ignore_progress,
    origin: Origin | None = None,
    scheduler: str | None = None,
) -> Result:
    """Run `iterate` to its end."""
    steps = iterate(frames, settings, progress=progress, origin=origin, scheduler=scheduler)
    return deque(steps, maxlen=1)[0].result(progress)


def singular_values(
    frames: Any, settings: Settings | None = None, *, progress: Progress = ignore_progress
) -> np.ndarray:
    """Those of the cleaned, mean-free frames, largest first: `Settings.svd` picks a range of them."""
    settings = (settings or Settings()).replace(svd=None, tile=None, device="cpu")
    measurement = Measurement(unpack(frames)[0], settings, progress)
    return decompose(measurement.problem(measurement.boxes[0]).spectra, progress)[0]
