"""A finished reconstruction."""

import os
import statistics
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_iclass.backends.base import Backend, Shape
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.explorer import Column, covariance_column
from napari_iclass.core.fit import Record
from napari_iclass.core.grid import full_plane, phase_picture
from napari_iclass.core.measurement import Measurement
from napari_iclass.core.mosaic import blend, contact_sheet, tile_boxes
from napari_iclass.core.origin import Origin, unpack
from napari_iclass.core.patch import Box, Patch
from napari_iclass.core.report import Repairs
from napari_iclass.core.reweighting import DEFAULT_REWEIGHTING, Dehazer, Reweighting, check_display
from napari_iclass.core.settings import Settings
from napari_iclass.core.verdict import Verdict, judge_tiles
from napari_iclass.errors import IClassError, InputError

NEEDS_FRAMES = "The frames reweighting, the corrected frames and the matrix explorer need the source stack"


@dataclass(eq=False, repr=False)
class Result:
    """Images are float32, in camera counts. With tiles, the phase mask, MTF and PSFs are contact sheets."""

    settings: Settings
    origin: Origin
    camera_shape: Shape
    shape: Shape
    calibration: Calibration  # of the output images
    patches: tuple[Patch, ...]  # one, or one for each tile that was solved
    frames_used: int
    repairs: Repairs
    warnings: tuple[str, ...]
    device: str
    chosen: tuple[float, Reweighting] | None = None  # the σ and reweighting of a saved result

    _measurement: Measurement | None = field(default=None, init=False)
    _dehazers: dict[Reweighting, list[Dehazer]] = field(default_factory=dict, init=False)
    _lock: Any = field(default_factory=threading.RLock, init=False)

    @classmethod
    def of(cls, measurement: Measurement, origin: Origin, patches: tuple[Patch, ...]) -> "Result":
        selection = measurement.selection
        result = cls(
            measurement.settings,
            origin,
            selection.camera_shape,
            measurement.shape,
            selection.calibrate(origin.calibration),
            patches,
            measurement.frames_used,
            measurement.repairs,
            origin.notes + measurement.warnings,
            measurement.device,
        )
        result._measurement = measurement
        return result

    def __repr__(self) -> str:
        return f"<Result {self.shape}, σ={self.sigma:g} {self.reweighting}. {self.verdict.message}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the plain data travels; the frames can be opened again from the source."""
        return type(self), tuple(getattr(self, name) for name in self.__match_args__)

    # The image

    def image(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> np.ndarray:
        """The I-CLASS image. Only the `frames` reweighting is slow, with one FFT for each frame."""
        value, kind = self.display(sigma, reweighting)
        if kind == "frames":
            problem = self._frames().problem
            return self._blend(problem(patch.box).confocal(patch.correction, value) for patch in self.patches)
        backend, dehazers = self._backend, self._dehazers

        def work() -> np.ndarray:
            if kind not in dehazers:
                starts = (p.balanced if kind == "balanced" else p.class_image for p in self.patches)
                pairs = zip(starts, self.patches, strict=True)
                dehazers[kind] = [Dehazer.of_image(backend, start, patch.mtf, kind) for start, patch in pairs]
            return self._blend(dehazer.image(value) for dehazer in dehazers[kind])

        whole = self._measurement and self._measurement.whole
        return whole.sweeps.alongside(work) if whole else backend.attempt(work)

    def display(
        self, sigma: float | None = None, reweighting: Reweighting | None = None
    ) -> tuple[float, Reweighting]:
        """The σ and reweighting that `image` would use for these arguments."""
        check_display(sigma, reweighting)
        kind = reweighting or (self.chosen[1] if self.chosen else self.auto_reweighting)
        if sigma is None:
            sigma = self.chosen[0] if self.chosen and self.chosen[1] == kind else self.auto_sigma(kind)
        return float(sigma), kind

    @property
    def sigma(self) -> float:
        return self.display()[0]

    @property
    def reweighting(self) -> Reweighting:
        return self.display()[1]

    @property
    def auto_reweighting(self) -> Reweighting:
        return DEFAULT_REWEIGHTING[self.settings.method]

    def auto_sigma(self, reweighting: Reweighting | None = None) -> float:
        check_display(None, reweighting)
        trusted = [patch for patch in self.patches if patch.verdict.reliable] or self.patches
        return statistics.median_high(
            patch.auto_sigma[reweighting or self.auto_reweighting] for patch in trusted
        )

    # The other outputs

    @cached_property
    def confocal(self) -> np.ndarray:
        """The uncorrected virtual confocal image."""
        return self._blend(patch.confocal for patch in self.patches)

    @cached_property
    def class_image(self) -> np.ndarray:
        """The image with only the phase corrected."""
        return self._blend(patch.class_image for patch in self.patches)

    @cached_property
    def phase_mask(self) -> np.ndarray:
        """The correction's phase in radians, with zero frequency in the middle."""
        return self._sheet(lambda patch: phase_picture(np.angle(patch.correction), patch.box.shape))

    @cached_property
    def mtf(self) -> np.ndarray:
        return self._sheet(lambda patch: full_plane(patch.mtf, patch.box.shape))

    @cached_property
    def psf(self) -> np.ndarray:
        """The I-CLASS estimate of the scattered PSF, centred."""
        return self._sheet(lambda patch: _centred_psf(patch, patch.mtf))

    @cached_property
    def class_psf(self) -> np.ndarray:
        """The estimate from the phase alone."""
        return self._sheet(lambda patch: _centred_psf(patch, 1))

    @property
    def corrected_frames(self) -> Any:
        """A lazy dask array of the phase-corrected frames, less their mean."""
        import dask.array as da

        measurement, cpu = self._frames(), CpuBackend()

        def frame(block_id: tuple[int, ...]) -> np.ndarray:
            spectra = (measurement.frame_spectrum(p.box, block_id[0]) * p.correction for p in self.patches)
            return self._blend(cpu.irfft2(spectrum, self.patches[0].box.shape) for spectrum in spectra)[None]

        chunks = ((1,) * measurement.frame_count, *((side,) for side in self.shape))
        name = f"corrected-{os.urandom(8).hex()}"
        return da.map_blocks(frame, chunks=chunks, meta=np.empty((0, 0, 0), np.float32), name=name)

    def column(self, y: int, x: int) -> Column:
        """A column of the virtual reflection matrix: the image under a point source at pixel (y, x)."""
        if not (y in range(self.shape[0]) and x in range(self.shape[1])):
            raise InputError(
                f"({y}, {x}) is not a pixel of the {self.shape[0]}×{self.shape[1]} image. Pick one inside it."
            )
        inside = [
            p for p in self.patches if 0 <= y - p.box.top < p.box.height and 0 <= x - p.box.left < p.box.width
        ]
        if not inside:
            raise InputError(f"The tile around ({y}, {x}) was not solved. Continue the run first.")
        patch = min(
            inside, key=lambda p: np.hypot(p.box.top + p.box.height / 2 - y, p.box.left + p.box.width / 2 - x)
        )
        box, images = patch.box, np.zeros((2, *self.shape), np.float32)
        spectra = self._frames().problem(box).spectra
        images[:, *box.slices] = covariance_column(spectra, patch.correction, (y - box.top, x - box.left))
        return Column(*images)

    # How the run went

    @cached_property
    def boxes(self) -> list[Box]:
        """The whole field, or every tile, solved or not."""
        return tile_boxes(self.shape, self.settings.tile, self.settings.tile_overlap)

    @property
    def tiled(self) -> bool:
        return len(self.boxes) > 1

    @cached_property
    def verdict(self) -> Verdict:
        verdicts = [patch.verdict for patch in self.patches]
        return judge_tiles(verdicts, len(self.boxes)) if self.tiled else verdicts[0]

    @property
    def reliable(self) -> bool | None:
        """None if there were too few frames or pixels to judge."""
        return self.verdict.reliable

    @property
    def failed_tiles(self) -> list[Box]:
        return [patch.box for patch in self.patches if self.tiled and patch.verdict.reliable is False]

    @property
    def converged(self) -> bool:
        return len(self.patches) == len(self.boxes) and all(patch.converged for patch in self.patches)

    @property
    def history(self) -> tuple[Record, ...]:
        """One record for each iteration; with tiles, those of the tile that took longest."""
        return max((patch.history for patch in self.patches), key=len)

    @property
    def iterations(self) -> int:
        return len(self.history)

    # Files and memory

    def save(
        self,
        folder: str | os.PathLike[str],
        sigma: float | None = None,
        reweighting: Reweighting | None = None,
        *,
        overwrite: bool = False,
    ) -> Path:
        """Write the images, `result.json` and an overview to `folder`, all or nothing."""
        from napari_iclass.io.results import save_result

        return save_result(self, folder, sigma, reweighting, overwrite=overwrite)

    def attach(self, frames: Any) -> None:
        """Give a loaded or closed result its frames again. This reads them, but does not solve."""
        measurement = Measurement(unpack(frames)[0], self.settings.replace(device="cpu", memory_limit=None))
        patch = self.patches[0]
        if measurement.shape != self.shape or not np.allclose(
            measurement.problem(patch.box).mtf, patch.mtf, atol=1e-3
        ):
            raise InputError(f"{NEEDS_FRAMES}, and these are not the frames that this result was made from.")
        self._measurement, self._dehazers = measurement, {}

    def close(self) -> None:
        """Let go of the frames and of device memory. The images and the σ slider keep working."""
        backend = self._backend
        self._measurement, self._dehazers = None, {}
        backend.release()

    @property
    def _backend(self) -> Backend:
        return self._measurement.backend if self._measurement else CpuBackend()

    def _frames(self) -> Measurement:
        with self._lock:
            if self._measurement is None:
                if self.origin.source is None:
                    raise InputError(f"{NEEDS_FRAMES}, which was not opened from a file. Run it again.")
                try:
                    stack = self.origin.source.open()
                except IClassError as error:
                    raise InputError(f"{NEEDS_FRAMES}. {error}") from error
                self.attach(stack)
            assert self._measurement is not None
            return self._measurement

    def _blend(self, images: Iterable[np.ndarray]) -> np.ndarray:
        return blend(self.patches, images, self.shape)

    def _sheet(self, picture: Callable[[Patch], np.ndarray]) -> np.ndarray:
        return contact_sheet([patch.box for patch in self.patches], map(picture, self.patches), self.boxes)


def _centred_psf(patch: Patch, amplitude: np.ndarray | float) -> np.ndarray:
    return np.fft.fftshift(CpuBackend().irfft2(patch.correction.conj() * amplitude, patch.box.shape))
