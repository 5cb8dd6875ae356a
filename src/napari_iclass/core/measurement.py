"""A stack that has been read and cleaned, and its fields: the whole of it, or its tiles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.backends.cpu import CpuBackend, thread_count
from napari_iclass.backends.devices import select_backend
from napari_iclass.core.cleaning import CleanFrames
from napari_iclass.core.edges import FrameTransform
from napari_iclass.core.frames import Selection
from napari_iclass.core.memory import plan_memory
from napari_iclass.core.mosaic import border_guard, tile_boxes
from napari_iclass.core.parallel import Progress, add_up, ignore_progress, in_lanes
from napari_iclass.core.patch import Box
from napari_iclass.core.problem import Problem
from napari_iclass.core.settings import Settings
from napari_iclass.core.store import Store, new_store


@dataclass(frozen=True)
class TileFrames:
    """The `FrameSource` of one tile. It holds its own pixels, so that it can travel to a worker."""

    frames: np.ndarray
    scale: float
    levelled: bool
    unmended: bool

    @property
    def count(self) -> int:
        return len(self.frames)

    @property
    def shape(self) -> Shape:
        return self.frames.shape[1], self.frames.shape[2]

    def read(self, position: int) -> np.ndarray:
        return self.frames[position].copy()


class Measurement:
    """Making one reads the stack for the last time: the source may vanish or change afterwards."""

    def __init__(
        self,
        frames: Any,
        settings: Settings,
        progress: Progress = ignore_progress,
        scheduler: str | None = None,
    ) -> None:
        self.settings = settings
        self.selection = Selection(frames, settings)
        self.shape = self.selection.output_shape
        self.boxes = tile_boxes(self.shape, settings.tile, settings.tile_overlap)
        self.plan = plan_memory(frames, settings)
        self.scheduler = scheduler if len(self.boxes) > 1 else None
        # On a cluster it is the workers that need the device.
        self.backend = select_backend("cpu" if self.scheduler else settings.device)
        self.device = f"Dask cluster at {scheduler}" if self.scheduler else self.backend.description

        clean = CleanFrames(self.selection, settings.repair, progress)
        self.repairs, self.warnings, self.frames_used = clean.repairs, clean.warnings, clean.count
        self._scale, self._levelled, self._unmended = clean.scale, clean.levelled, clean.unmended
        self.whole: Problem | None = None
        if len(self.boxes) == 1:
            self.whole = Problem(clean, self.shape, settings, self.backend, self.plan.mode, progress)
        else:
            self._store, self._mean = self._keep(clean, progress)

    @property
    def frame_count(self) -> int:
        """The frames, or the singular components that stand in for them."""
        return self.whole.spectra.count if self.whole else self.frames_used

    def problem(self, box: Box) -> Problem:
        return self.whole or Problem(
            self.tile(box), box.shape, self.settings, self.backend, "uncached", ignore_progress
        )

    def tile(self, box: Box, frames: slice = slice(None)) -> TileFrames:
        rows, columns = box.slices
        pixels = [
            self._store.read(slice(position, position + 1), rows)[0, :, columns] - self._mean[rows, columns]
            for position in range(self.frames_used)[frames]
        ]
        return TileFrames(
            np.stack(pixels) * border_guard(box, self.shape), self._scale, self._levelled, self._unmended
        )

    def frame_spectrum(self, box: Box, position: int) -> np.ndarray:
        """The spectrum of one frame less the mean of all, in camera counts."""
        if self.whole:
            return self.whole.spectra.frame(position) * self.whole.spectra.scale
        transform = FrameTransform(box.shape, box.shape, self.settings.effective_edge, self.settings.taper)
        return transform(self.tile(box, slice(position, position + 1)).read(0)) * self._scale

    def _keep(self, clean: CleanFrames, progress: Progress) -> tuple[Store, np.ndarray]:
        """Tiles overlap, so the frames are cleaned and low-passed once for all of them."""
        store = new_store(clean.count, self.shape, np.float32, self.plan.mode == "scratch")
        shrink, cpu = FrameTransform(clean.shape, self.shape, "none", 1), CpuBackend()

        def work(positions: Iterator[int]) -> np.ndarray:
            total = np.zeros(self.shape, np.float32)
            for position in positions:
                frame = clean.read(position)
                if frame.shape != self.shape:
                    frame = cpu.irfft2(shrink(frame), self.shape)
                store.write(position, frame[None])
                total += frame
            return total

        lanes = in_lanes(work, range(clean.count), thread_count(clean.shape), progress, "Preparing tiles")
        return store, add_up(lanes) / clean.count
