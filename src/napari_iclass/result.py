"""A reconstruction that knows where its frames came from, and how to save itself."""

import os
import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import dask.array as da
import numpy as np

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.stores import in_memory
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.catalogue import MOVING
from napari_iclass.core.field import Field
from napari_iclass.core.grid import cpu
from napari_iclass.core.imaging.film import Film
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.reconstruction import NEEDS_FRAMES, Reconstruction
from napari_iclass.core.settings import Settings
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.errors import IClassError, InputError
from napari_iclass.io.saving.film import LazyFilm, TimedFilm, check_film, write_film
from napari_iclass.io.saving.overview import Still
from napari_iclass.io.saving.results import Rendering, read_result, save_rendering
from napari_iclass.io.series import filenames
from napari_iclass.io.stack import Provenance, unpack
from napari_iclass.loading import load, select

NO_SINGLE_PSF = (
    "Frames are restored with one fixed PSF, which this result lacks. Run a flat sample with the static "
    "scatterer and no tiles, cropping it if need be."
)
SVD_HAS_NO_FILM = "SVD filtering mixes the frames, so there is no film. Use restore on the stack instead."


@dataclass(eq=False, repr=False)
class Result(Reconstruction):
    """Images are float32, in camera counts. With tiles, the phase mask, MTF and PSFs are contact sheets.

    Attributes
    ----------
    calibration
        The images' `pixel_size`, `unit` and `origin`.
    repairs, warnings, frames_used
        What was found in the frames.
    shifts
        The (y, x) displacement of each frame used, in camera pixels; None if alignment was off.
    """

    origin: Provenance = field(default_factory=Provenance)
    _lock: Any = field(default_factory=threading.RLock, init=False)
    _film: Film | None = field(default=None, init=False)

    @property
    def corrected_frames(self) -> da.Array:
        """The phase-corrected frames, less their mean, made as they are read."""
        attached = self.solved(self.solutions).holding(frames := self._frames())  # it may outlive `close`
        return LazyFilm(attached.corrected_frame, frames.count, self.shape).as_dask()

    @property
    def film(self) -> da.Array:
        """Every frame that was used, restored with its mean: float32 (frame, y, x), made as it is read.

        It is in camera counts, never negative, and linear in brightness. A loaded result opens its source
        stack again for it. `lacks("film")` says why a result has none.
        """
        return self.film_at()

    @property
    def frame_numbers(self) -> list[int]:
        """Each used frame's place in the recording. Multiply by `calibration.interval` for seconds."""
        chosen, spoilt = self._chosen_frames()
        return self.calibration.frame_numbers(index for index in chosen if index not in spoilt)

    def _chosen_frames(self) -> tuple[range, set[int]]:
        """The stack's frames that the settings asked for, and those of them that were left out."""
        found, step = self.repairs, self.settings.frame_step
        spoilt = {*found.blank_frames, *found.repeated_frames, *found.overexposed_frames, *found.nan_frames}
        first = self.settings.frame_range[0] if self.settings.frame_range else 0
        return range(first, first + step * (self.frames_used + len(spoilt)), step), spoilt

    def film_at(self, sigma: float | None = None, *, quick: bool = False) -> da.Array:
        """`film` at another σ, or made quickly. The arguments are those of `film_frame`."""
        return self._lazy_film(sigma, quick).as_dask()

    def film_frame(self, position: int, sigma: float | None = None, *, quick: bool = False) -> np.ndarray:
        """One frame of `film`.

        Parameters
        ----------
        position
            Among the frames that were used, from 0.
        sigma
            As for `image`. A new σ for the same frame costs two FFTs.
        quick
            Use a Wiener filter, which costs one FFT and so suits playback, but leaves more haze and noise.

        Returns
        -------
        numpy.ndarray
            Float32 (y, x), in camera counts.
        """
        film = self._lazy_film(sigma, quick)
        if position not in range(len(film)):
            raise InputError(f"The film has no frame {position!r}. Pick one from 0 to {len(film) - 1}.")
        return film[int(position)]

    def save_film(
        self,
        path: str | os.PathLike[str],
        sigma: float | None = None,
        *,
        overwrite: bool = False,
        progress: Progress = ignore_progress,
    ) -> Path:
        """Write `film` with its calibration and timing, all or nothing, holding one frame at a time.

        A frame that was left out keeps its place, as a black one that the file marks.

        Parameters
        ----------
        path
            It ends in .tif for a TIFF that Fiji opens, in .ome.tif for OME-TIFF, or in .zarr for OME-Zarr.
        sigma
            As for `image`.
        overwrite
            Allows replacing a file that napari-iclass wrote, but no other.
        progress
            Called as `progress(stage, done, total)`. Raising from it cancels the save.

        Returns
        -------
        pathlib.Path
            The absolute path.
        """
        target = filenames.absolute(path)
        check_film(target, overwrite=overwrite, inputs=self.origin.paths)
        write_film(
            self._timed_film(sigma), target, overwrite=overwrite, progress=progress, verdict=self.verdict
        )
        return target

    def lacks(self, part: Literal["frames", "pupil", "film", "psf"]) -> str | None:
        """Why this result lacks a part; None if it has it.

        Parameters
        ----------
        part
            "frames" for the corrected frames and the matrix's columns, "pupil", "film", or "psf" for one PSF
            that `restore` can use.
        """
        if part in ("frames", "pupil"):
            return super().lacks(part)
        if self.tiled or self.solutions[0].model_data:
            return NO_SINGLE_PSF
        svd = self.settings.svd if part == "film" else None  # it spoils the frames, and not the PSF
        return why_no_film(self.settings.replace(tile=None, svd=svd))

    def holding(self, frames: Field | None) -> Self:
        self._film = None
        return super().holding(frames)

    def _lazy_film(self, sigma: float | None, quick: bool) -> LazyFilm:
        """It may outlive `close`."""
        if reason := self.lacks("film"):
            raise InputError(reason)
        sigma = self.display(sigma, self.auto_reweighting)[0]
        with self._lock:
            frames, first = self._frames(), self.solutions[0]
            if self._film is None:
                self._film = _PortableFilm(frames.matrix(first.tile), self.psf, first.mtf, self.auto_sigma())
            make = self._film.quick if quick else self._film.restored
        return LazyFilm(partial(make, sigma=sigma), frames.count, self.shape)

    def _timed_film(self, sigma: float | None) -> TimedFilm:
        return TimedFilm.of(self._lazy_film(sigma, quick=False), self.calibration, *self._chosen_frames())

    def rendering(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Rendering:
        sigma, reweighting = self.display(sigma, reweighting)
        image, still = self.image(sigma, reweighting), None
        if self.model is MOVING:  # its image is only the film's mean
            with suppress(InputError):  # the frames are no longer at hand
                position, tile = self.frames_used // 2, self.boxes[0]
                raw = self.confocal + cpu.irfft2(self._frames().frame_spectrum(tile, position), self.shape)
                still = Still(self.frame_numbers[position], raw, self.film_frame(position, sigma))
        return Rendering(self, self.origin, image, sigma, reweighting, still)

    def save(
        self,
        folder: str | os.PathLike[str],
        sigma: float | None = None,
        reweighting: Reweighting | None = None,
        *,
        overwrite: bool = False,
        corrected_frames: bool = False,
        film: bool = False,
        progress: Progress = ignore_progress,
    ) -> Path:
        """Write the images, `result.json` and an overview to `folder`, all or nothing.

        `overwrite` allows replacing an earlier result; without it that raises `ResultExistsError`.
        `film` adds film.tif. Other files in the folder are never touched. Raising from `progress` cancels
        the save.
        """
        rendering = self.rendering(sigma, reweighting)
        frames = self.corrected_frames if corrected_frames else None
        # The film has the automatic reweighting, which the σ of another does not suit.
        film_sigma = rendering.sigma if rendering.reweighting == self.auto_reweighting else None
        timed = self._timed_film(film_sigma) if film else None
        return save_rendering(
            rendering, folder, overwrite=overwrite, corrected_frames=frames, film=timed, progress=progress
        )

    def attach(self, frames: Any) -> None:
        """Give a loaded or closed result its frames again. This reads them, but does not solve."""
        if reason := self.lacks("frames"):
            raise InputError(reason)
        settings = self.settings.replace(memory_limit=None)
        selection = select(unpack(frames)[0], settings)
        loaded, first = load(selection, "cpu", like=self).field, self.solutions[0]
        if selection.output_shape != self.shape or not _made_from(first, loaded.matrix(first.tile)):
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


class _PortableFilm(Film):
    """Pickled with the frames' spectra, so a Dask worker needs neither the source nor a GPU."""

    def __init__(self, matrix: ReflectionMatrix, *others: Any) -> None:
        super().__init__(matrix, *others)
        self._arguments = matrix, others

    def __getstate__(self) -> tuple[Any, ...]:
        matrix, others = self._arguments
        return replace(matrix.spectra, store=in_memory(matrix.spectra.store)), matrix.settings, others

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        spectra, settings, others = state
        _PortableFilm.__init__(self, ReflectionMatrix(spectra, settings, CpuBackend(), "uncached"), *others)


def why_no_film(settings: Settings) -> str | None:
    """Why a run with these settings would have no film, as far as that is known beforehand."""
    if settings.tile or "frames" in settings.model.lacks:
        return NO_SINGLE_PSF
    return SVD_HAS_NO_FILM if settings.svd else None


def _made_from(solution: Solution, matrix: ReflectionMatrix) -> bool:
    """A solution keeps the frames' MTF or, for a film, their mean."""
    mean = np.maximum(matrix.spectra.mean * matrix.spectra.scale, 0)
    same_mean = np.allclose(mean, solution.confocal, atol=1e-4 * mean.max())
    return same_mean or np.allclose(matrix.mtf, solution.mtf, atol=1e-3)


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result in a folder, or beside a `result.json`, with its saved σ and reweighting."""
    saved, origin = read_result(path)
    return Result(**{name: getattr(saved, name) for name in saved.__match_args__}, origin=origin)
