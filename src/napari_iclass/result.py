"""A reconstruction that knows where its frames came from, and how to save itself."""

import os
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.field import Field
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.reconstruction import NEEDS_FRAMES, Reconstruction
from napari_iclass.errors import IClassError, InputError
from napari_iclass.io.saving.results import Rendering, read_result, save_rendering
from napari_iclass.io.stack import Provenance, unpack
from napari_iclass.loading import load, select


@dataclass(eq=False, repr=False)
class Result(Reconstruction):
    """Images are float32, in camera counts. With tiles, the phase mask, MTF and PSFs are contact sheets."""

    origin: Provenance = field(default_factory=Provenance)
    _lock: Any = field(default_factory=threading.RLock, init=False)

    @property
    def corrected_frames(self) -> da.Array:
        """The phase-corrected frames, less their mean, made as they are read."""
        attached = self.solved(self.solutions).holding(frames := self._frames())  # it may outlive `close`
        return da.map_blocks(
            lambda block_id: attached.corrected_frame(block_id[0])[None],
            chunks=((1,) * frames.count, *((side,) for side in self.shape)),
            meta=np.empty((0, 0, 0), np.float32),
            name=f"corrected-{os.urandom(8).hex()}",
        )

    def rendering(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Rendering:
        sigma, reweighting = self.display(sigma, reweighting)
        return Rendering(self, self.origin, self.image(sigma, reweighting), sigma, reweighting)

    def save(
        self,
        folder: str | os.PathLike[str],
        sigma: float | None = None,
        reweighting: Reweighting | None = None,
        *,
        overwrite: bool = False,
        corrected_frames: bool = False,
        progress: Progress = ignore_progress,
    ) -> Path:
        """Write the images, `result.json` and an overview to `folder`, all or nothing.

        `overwrite` allows replacing an earlier result; without it that raises `ResultExistsError`.
        Other files in the folder are never touched. Raising from `progress` cancels the save.
        """
        rendering, frames = (
            self.rendering(sigma, reweighting),
            self.corrected_frames if corrected_frames else None,
        )
        return save_rendering(
            rendering, folder, overwrite=overwrite, corrected_frames=frames, progress=progress
        )

    def attach(self, frames: Any) -> None:
        """Give a loaded or closed result its frames again. This reads them, but does not solve."""
        if reason := self.lacks("frames"):
            raise InputError(reason)
        settings = self.settings.replace(memory_limit=None)
        selection = select(unpack(frames)[0], settings)
        loaded, first = load(selection, "cpu", like=self).field, self.solutions[0]
        if selection.output_shape != self.shape or not np.allclose(
            loaded.matrix(first.tile).mtf, first.mtf, atol=1e-3
        ):
            raise InputError(f"{NEEDS_FRAMES}, and these are not the frames that this result was made from.")
        self.holding(loaded)

    def _frames(self) -> Field:
        with self._lock:
            if self._field is None and self.origin.source and not self.lacks("frames"):
                try:
                    stack = self.origin.source.open()
                except IClassError as error:
                    raise InputError(f"{NEEDS_FRAMES}. {error}") from error
                self.attach(stack)
            return super()._frames()


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result in a folder, or beside a `result.json`, with its saved σ and reweighting."""
    saved, origin = read_result(path)
    return Result(**{name: getattr(saved, name) for name in saved.__match_args__}, origin=origin)
