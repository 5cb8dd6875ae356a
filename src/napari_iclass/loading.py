"""From a user's array to the frames that a run holds. Each stage is passed once."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_iclass.backends.base import Backend
from napari_iclass.backends.batches import Batches
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.cuda import GpuFullError
from napari_iclass.backends.devices import COMPILING, select_backend
from napari_iclass.backends.host_memory import allowed_memory
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.field import Field, TiledField, WholeField
from napari_iclass.core.frames.cleaning import CleanFrames
from napari_iclass.core.frames.repairs import Repairs
from napari_iclass.core.frames.selection import Selection
from napari_iclass.core.memory_plan import plan_run
from napari_iclass.core.reconstruction import Reconstruction
from napari_iclass.core.settings import Settings
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.steadying import Steadier, Steps
from napari_iclass.core.tiles import lay_tiles
from napari_iclass.io.chunks import readable

CHUNK_SHARE = 0.1  # of the memory: each thread may hold a chunk, and a copy of it while it is joined


def select(frames: Any, settings: Settings) -> Selection:
    return Selection(readable(frames, int(CHUNK_SHARE * allowed_memory(settings.memory_limit))), settings)


class Loaded(NamedTuple):
    field: Field
    frames_used: int
    repairs: Repairs
    warnings: tuple[str, ...]
    shifts: np.ndarray | None


def load(
    selection: Selection,
    device: str,
    progress: Progress = ignore_progress,
    like: Reconstruction | None = None,
) -> Loaded:
    """Read the stack for the last time: it may vanish or change afterwards.

    `like` is an earlier result of these frames, whose repairs are repeated and not decided anew.
    """
    mode, settings = plan_run(selection).mode, selection.settings
    tiles = lay_tiles(selection.output_shape, settings.tile, settings.tile_overlap)
    backend = select_backend(device, tiles[0].shape, progress)

    def load_on(loader: Backend) -> Loaded:
        batches = Batches(loader, len(selection.indices), selection.shape, progress)
        field_stop = like is None or like.repairs.field_stop_pixels > 0
        clean = batches.attempt(lambda: CleanFrames(selection, settings.repair, batches, field_stop))
        steadier, steps = Steadier(clean, selection.output_shape, settings, mode == "scratch", batches), None
        if like is not None and like.frames_used == clean.count:
            steps = Steps(clean.flicker if like.repairs.brightness_range else None, like.shifts)
        if len(tiles) > 1:
            frames, steps = steadier.frames(steps)
            field: Field = TiledField(frames, selection, backend, mode, progress)
        else:
            spectra, steps = batches.attempt(partial(steadier.spectra, steps))
            batches.finish()
            field = WholeField(ReflectionMatrix.of(spectra, settings, backend, mode, progress))
        warnings = tuple(fault.message for fault in clean.faults)
        return Loaded(field, clean.count, steps.added_to(clean.repairs), warnings, steps.shifts)

    if not isinstance(backend, CpuBackend) and len(tiles) == 1:  # tiles are cut on the host
        try:
            loaded = load_on(backend)
        except GpuFullError:  # frames that are to be low-passed are larger than those that are solved
            backend.release()
        else:
            progress(COMPILING, 0, 1)  # those of the first iteration
            return loaded
    return load_on(CpuBackend())
