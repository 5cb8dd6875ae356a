"""The entry points: frames in, steps or a result out."""

from collections import deque
from collections.abc import Generator
from typing import Any

import numpy as np

from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.field import WholeField
from napari_iclass.core.memory_plan import MemoryPlan, plan_run
from napari_iclass.core.settings import Settings
from napari_iclass.core.spectra.patterns import decompose
from napari_iclass.core.tiles import lay_tiles
from napari_iclass.io.stack import Provenance, unpack
from napari_iclass.loading import load, select
from napari_iclass.result import Result
from napari_iclass.steps import Step, fit_steps, tile_steps


def iterate(
    frames: Any,
    settings: Settings | None = None,
    *,
    progress: Progress = ignore_progress,
    origin: Provenance | None = None,
    scheduler: str | None = None,
    start: np.ndarray | None = None,
) -> Generator[Step, None, None]:
    """Solve a stack step by step.

    Parameters
    ----------
    frames
        A `Stack`, or any (frame, y, x) array of real numbers, lazy or not. A `Stack` and its own `frames`
        bring their calibration and source into the result. A slice does not, so use `crop` and `frame_range`.
    settings
        None for the defaults.
    progress
        Called with `(stage, done, total)` as the work goes on. An exception from it cancels the run.
    origin
        The name and calibration of an array.
    scheduler
        The address of a Dask cluster, for tiles.
    start
        An earlier correction of this field to start from, as `Live` has. Tiles and some models ignore it.

    Yields
    ------
    Step
        One for each iteration or, with tiles, for each tile.
    """
    frames, origin = unpack(frames, origin)
    settings = settings or Settings()
    selection = select(frames, settings)
    shape = selection.output_shape
    on_cluster = scheduler and len(lay_tiles(shape, settings.tile, settings.tile_overlap)) > 1
    # On a cluster it is the workers that need the device.
    loaded = load(selection, "cpu" if on_cluster else settings.device, progress)
    field = loaded.field
    unsolved = Result(
        settings=settings,
        camera_shape=selection.camera_shape,
        shape=shape,
        calibration=selection.calibrate(origin.calibration),
        solutions=(),
        frames_used=loaded.frames_used,
        repairs=loaded.repairs,
        warnings=origin.notes + loaded.warnings,
        device=f"Dask cluster at {scheduler}" if on_cluster else field.backend.description,
        shifts=loaded.shifts,
        origin=origin,
    ).holding(field)
    del selection  # and with it the last chunks that were read
    if isinstance(field, WholeField):
        yield from fit_steps(unsolved, field, start)
    else:
        yield from tile_steps(unsolved, field, scheduler)


def reconstruct(
    frames: Any,
    settings: Settings | None = None,
    *,
    progress: Progress = ignore_progress,
    origin: Provenance | None = None,
    scheduler: str | None = None,
) -> Result:
    """Solve a stack: run `iterate`, whose parameters these are, to its end.

    Returns
    -------
    Result
        That of the last step.
    """
    steps = iterate(frames, settings, progress=progress, origin=origin, scheduler=scheduler)
    return deque(steps, maxlen=1)[0].result(progress)


def singular_values(
    frames: Any, settings: Settings | None = None, *, progress: Progress = ignore_progress
) -> np.ndarray:
    """Find the singular values of the cleaned, mean-free frames, for choosing `Settings.svd`.

    The parameters are those of `iterate`, but the settings `svd` and `tile` are ignored.

    Returns
    -------
    numpy.ndarray
        In camera counts, largest first.
    """
    settings = (settings or Settings()).replace(svd=None, tile=None)
    field = load(select(unpack(frames)[0], settings), "cpu", progress).field
    assert isinstance(field, WholeField)
    return decompose(field.whole.spectra, progress)[0]


def plan_memory(frames: Any, settings: Settings | None = None) -> MemoryPlan:
    """Estimate a run's memory without reading any pixel, or refuse a run that cannot fit.

    The parameters are those of `iterate`.

    Returns
    -------
    MemoryPlan
        The bytes `needed` beyond the stack, the `limit` on them, and those of `scratch` disk.
    """
    return plan_run(select(unpack(frames)[0], settings or Settings()))
