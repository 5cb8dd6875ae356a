"""The frames of a run as they are held for solving: whole, or ready to be cut into tiles."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from napari_iclass.backends.base import Backend, Shape
from napari_iclass.backends.batches import Batches
from napari_iclass.backends.cpu import thread_count
from napari_iclass.backends.devices import select_backend
from napari_iclass.backends.stores import new_store
from napari_iclass.backends.threads import Progress, add_up, ignore_progress, in_threads
from napari_iclass.core.frames.selection import Selection
from napari_iclass.core.frames.source import FrameSource
from napari_iclass.core.grid import resampled
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.memory_plan import Mode, tile_mode
from napari_iclass.core.models.dispatch import snapshots
from napari_iclass.core.settings import Settings
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.edges import FrameTransform
from napari_iclass.core.spectra.transform import load_spectra
from napari_iclass.core.tiles import border_guard


class WholeField:
    def __init__(self, matrix: ReflectionMatrix) -> None:
        self.whole, self.backend = matrix, matrix.backend
        self.count = matrix.spectra.count  # the frames, or the singular components that stand in for them

    def matrix(self, tile: Tile) -> ReflectionMatrix:
        return self.whole

    def frame_spectrum(self, tile: Tile, position: int) -> np.ndarray:
        """The spectrum of one frame less the mean of all, in camera counts."""
        return self.whole.spectra.frame(position) * self.whole.spectra.scale


class TileFrames:
    """The `FrameSource` of one tile. It holds its own pixels, so that it can travel to a worker."""

    def __init__(self, frames: np.ndarray, reference: np.ndarray, field: "TiledField") -> None:
        self.frames, self.reference, self.count = frames, reference, len(frames)
        self.shape: Shape = frames.shape[1], frames.shape[2]
        self.scale, self.levelled, self.faults = field.scale, field.levelled, field.faults

    def load(self, positions: slice) -> np.ndarray:
        return self.frames[positions].copy()

    def matrix(self, settings: Settings, backend: Backend, mode: Mode) -> ReflectionMatrix:
        batches = Batches(backend, self.count, self.shape)
        load = partial(load_spectra, self, self.shape, settings, mode == "scratch", batches)
        spectra = batches.attempt(load)
        batches.finish()
        return ReflectionMatrix.of(spectra, settings, backend, mode, ignore_progress)


class TiledField:
    """Tiles overlap, so the frames are cleaned and low-passed once for all of them."""

    def __init__(
        self, clean: FrameSource, selection: Selection, backend: Backend, mode: Mode, progress: Progress
    ) -> None:
        shape, self._settings = selection.output_shape, selection.settings
        self.backend, self.count = backend, clean.count
        self.scale, self.levelled, self.faults = clean.scale, clean.levelled, clean.faults
        self._store = new_store(clean.count, shape, np.float32, mode == "scratch")

        def low_passed(frame: np.ndarray) -> np.ndarray:
            return frame if frame.shape == shape else resampled(frame, shape)

        def work(positions: Iterator[int]) -> np.ndarray:
            total = np.zeros(shape, np.float32)
            for position in positions:
                frame = low_passed(clean.load(slice(position, position + 1))[0])
                self._store.write(position, frame[None])
                total += frame
            return total

        parts = in_threads(work, range(clean.count), thread_count(clean.shape), progress, "Preparing tiles")
        self._mean = add_up(parts) / clean.count
        self._light = self._mean + low_passed(clean.reference)

    def cut(self, tile: Tile, frames: slice = slice(None)) -> TileFrames:
        rows, columns = tile.slices
        pixels = [
            self._store.read(slice(position, position + 1), rows)[0, :, columns] - self._mean[rows, columns]
            for position in range(self.count)[frames]
        ]
        guard = border_guard(tile, self._store.shape)
        return TileFrames(np.stack(pixels) * guard, self._light[rows, columns], self)

    def matrix(self, tile: Tile) -> ReflectionMatrix:
        return self.cut(tile).matrix(self._settings, self.backend, "uncached")

    def frame_spectrum(self, tile: Tile, position: int) -> np.ndarray:
        frame, settings = self.cut(tile, slice(position, position + 1)), self._settings
        transform = FrameTransform(tile.shape, tile.shape, settings.effective_edge, settings.taper)
        return transform(frame.frames[0]) * frame.scale


Field = WholeField | TiledField


def solve_tile(job: tuple[TileFrames, Tile, Settings]) -> Solution:
    """Runs wherever it is sent, on that machine's own device."""
    frames, tile, settings = job
    mode = tile_mode(frames.count, tile.shape, settings.memory_limit)
    matrix = frames.matrix(settings, select_backend(settings.device, tile.shape), mode)
    history = []
    for snapshot in snapshots(matrix):
        history.append(snapshot.record)
    return replace(snapshot.finish(history, ignore_progress), tile=tile)
