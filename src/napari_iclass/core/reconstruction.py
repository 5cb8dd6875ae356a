"""A finished reconstruction, and the pictures that are made from it."""

import math
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, cast, get_args

import numpy as np

from napari_iclass.backends.base import Backend, Shape
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.catalogue import DEEP, Model
from napari_iclass.core.field import Field, WholeField
from napari_iclass.core.frames.repairs import Repairs
from napari_iclass.core.grid import cpu, full_plane, phase_picture
from napari_iclass.core.imaging.confocal import Column, confocal, covariance_columns
from napari_iclass.core.imaging.pupil import Pupil, check_radius, retrieve_pupil
from napari_iclass.core.imaging.reweighting import (
    DEFAULT_REWEIGHTING,
    Dehazer,
    Reweighting,
    check_display,
    effective_sigmas,
)
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.judge.resolution import Resolution
from napari_iclass.core.judge.verdict import Verdict, judge_tiles
from napari_iclass.core.models.deep.planes import Planes
from napari_iclass.core.models.varying.local_psfs import LocalPsfs
from napari_iclass.core.settings import Scatterer, Settings
from napari_iclass.core.solve.history import Record
from napari_iclass.core.tiles import blend, contact_sheet, lay_tiles
from napari_iclass.errors import InputError

NEEDS_FRAMES = "The frames reweighting, the corrected frames and the matrix explorer need the source stack"
NO_RELIABLE_PUPIL = (
    "The result is not reliable, and so neither is its pupil. Follow the verdict's advice first."
)


@dataclass(eq=False, repr=False)
class Reconstruction:
    """The solutions of a run, and the pictures that are made from them."""

    settings: Settings
    camera_shape: Shape
    shape: Shape
    calibration: Calibration  # of the output images
    solutions: tuple[Solution, ...]  # one, or one for each tile that was solved
    frames_used: int
    repairs: Repairs
    warnings: tuple[str, ...]
    device: str
    chosen: tuple[float, Reweighting] | None = None  # the σ and reweighting of a saved result
    # Saved with the `frames` reweighting, it shows that image, of this σ, without opening its stack.
    frames_image: tuple[float, np.ndarray] | None = None
    shifts: np.ndarray | None = None  # (frame used, y or x), in camera pixels; None if they were not aligned

    _field: Field | None = field(default=None, init=False)
    _dehazers: dict[Reweighting, list[Dehazer]] = field(default_factory=dict, init=False)
    _pupils: dict[float | None, Pupil] = field(default_factory=dict, init=False)

    def holding(self, frames: Field | None) -> Self:
        self._field, self._dehazers = frames, {}
        return self

    def solved(self, solutions: tuple[Solution, ...]) -> Self:
        """A copy with these solutions, which shares the frames."""
        return replace(self, solutions=solutions).holding(self._field)

    def __repr__(self) -> str:
        return f"<Result {self.shape}, σ={self.sigma:g} {self.reweighting}. {self.verdict.message}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the plain data travels; the frames can be opened again from the source."""
        return type(self), tuple(getattr(self, name) for name in self.__match_args__)

    # The image

    def image(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> np.ndarray:
        """The I-CLASS image.

        Parameters
        ----------
        sigma
            Above 0: lower is sharper, and higher smoother. By default, the automatic or the saved one.
        reweighting
            One of `reweightings`. Only `frames` is slow, with one FFT for each frame.

        Returns
        -------
        numpy.ndarray
            (y, x) float32, in camera counts.
        """
        value, kind = self.display(sigma, reweighting)
        if kind == "frames":
            if self.frames_image and self.frames_image[0] == value:
                return self.frames_image[1].copy()
            matrix = self._frames().matrix
            return self._blend(confocal(matrix(s.tile), s.correction, value) for s in self.solutions)
        backend, dehazers, frames = self.backend, self._dehazers, self._field

        def work() -> np.ndarray:
            if kind not in dehazers:
                dehazers[kind] = [
                    Dehazer.of_image(backend, s.start(kind), s.mtf, kind) for s in self.solutions
                ]
            return self._blend(dehazer.image(value) for dehazer in dehazers[kind])

        attempt = frames.whole.sweeps.alongside if isinstance(frames, WholeField) else backend.attempt
        return attempt(work)

    def display(
        self, sigma: float | None = None, reweighting: Reweighting | None = None
    ) -> tuple[float, Reweighting]:
        """The σ and reweighting that `image` would use for these arguments."""
        check_display(sigma, reweighting)
        kind = self._offered(reweighting or (self.chosen[1] if self.chosen else None))
        if sigma is None:
            sigma = self.chosen[0] if self.chosen and self.chosen[1] == kind else self.auto_sigma(kind)
        return float(sigma), kind

    @property
    def sigma(self) -> float:
        """The σ of `image()`: the automatic one, or the one that it was saved with."""
        return self.display()[0]

    @property
    def reweighting(self) -> Reweighting:
        """The reweighting of `image()`."""
        return self.display()[1]

    @property
    def sigma_range(self) -> tuple[float, float]:
        """The σ beyond which `image` hardly changes any more."""
        return effective_sigmas(self.solutions[0].mtf)

    @property
    def auto_reweighting(self) -> Reweighting:
        return self._offered(None)

    @property
    def reweightings(self) -> tuple[Reweighting, ...]:
        """Those that this result offers. Asked for any other, it gives the balanced image."""
        first = self.solutions[0]
        kinds = first.auto_sigma.keys() - ({"restored"} if first.restored is None else set())
        return tuple(kind for kind in get_args(Reweighting) if kind in kinds)

    def _offered(self, reweighting: Reweighting | None) -> Reweighting:
        kind = reweighting or DEFAULT_REWEIGHTING[self.settings.method]
        return kind if kind in self.reweightings else "balanced"

    def auto_sigma(self, reweighting: Reweighting | None = None) -> float:
        """The σ that the run chose for a reweighting."""
        check_display(None, reweighting)
        trusted = [solution for solution in self.solutions if solution.verdict.reliable] or self.solutions
        return statistics.median_high(solution.auto_sigma[self._offered(reweighting)] for solution in trusted)

    # The other outputs

    @cached_property
    def confocal(self) -> np.ndarray:
        """The uncorrected virtual confocal image; for a model under steady light, the mean frame."""
        return self._blend(solution.confocal for solution in self.solutions)

    @cached_property
    def class_image(self) -> np.ndarray:
        """The image with only the phase corrected."""
        return self._blend(solution.class_image for solution in self.solutions)

    @cached_property
    def phase_mask(self) -> np.ndarray:
        """The correction's phase in radians, with zero frequency in the middle."""
        return self._sheet(lambda solution: phase_picture(np.angle(solution.correction), solution.tile.shape))

    @cached_property
    def mtf(self) -> np.ndarray:
        """The modulation transfer function, peaking at 1, with zero frequency in the middle."""
        return self._sheet(lambda solution: full_plane(solution.mtf, solution.tile.shape))

    @cached_property
    def psf(self) -> np.ndarray:
        """The I-CLASS estimate of the scattered PSF, centred."""
        classic = self.settings.method == "classic"  # which keeps the paper's estimate, noise and all
        return self._sheet(lambda s: _centred_psf(s, s.mtf) if classic or s.psf is None else s.psf)

    @cached_property
    def class_psf(self) -> np.ndarray:
        """The estimate from the phase alone."""
        return self._sheet(lambda solution: _centred_psf(solution, 1))

    @cached_property
    def agreement_map(self) -> np.ndarray | None:
        """From 0 to 1: how surely the frames are in focus there. It is 0 where there is no light, too."""
        maps = [solution.agreement_map for solution in self.solutions if solution.agreement_map is not None]
        return self._blend(maps) if maps else None

    @property
    def resolution(self) -> Resolution | None:
        """The Fourier ring correlation of a reliable result; with tiles, that of the median one."""
        found = [s.resolution for s in self.solutions if s.resolution and self.reliable]
        return sorted(found, key=lambda each: each.period or np.inf)[len(found) // 2] if found else None

    @property
    def local_psfs(self) -> LocalPsfs | None:
        """Those of a varying scatterer; None for any other, or if one PSF did as well.

        It has the `psfs` (row, column, y, x) at nodes `rows` × `columns`, each node's `light`, and `sheet()`.
        """
        data = self.solutions[0].model_data
        return data if isinstance(data, LocalPsfs) else None

    def pupil(self, radius: float | None = None) -> np.ndarray:
        """The complex wavefront behind the PSF, with zero frequency in the middle, and 0 outside it."""
        pupil = self.fit_pupil(radius)
        if not pupil.fitted:
            raise InputError(pupil.message)
        return pupil.field.copy()

    def fit_pupil(self, radius: float | None = None, progress: Progress = ignore_progress) -> Pupil:
        """The pupil's `field`, `radius` (in cycles per pixel), `residual` and `message`, `fitted` or not."""
        check_radius(radius)
        if reason := self.lacks("pupil"):
            raise InputError(reason)
        if radius not in self._pupils:
            psf = self.psf if self.solutions[0].psf is None else self.solutions[0].psf
            self._pupils[radius] = retrieve_pupil(psf, self.mtf, radius, progress)
        return self._pupils[radius]

    def lacks(self, part: Literal["frames", "pupil"]) -> str | None:
        """Why this result has no corrected frames and columns, or no pupil; None if it has."""
        if reason := self.model.lacks.get(part):
            return reason
        if part == "frames":
            return None
        if self.tiled or self.local_psfs:
            return "A field with several PSFs has no one pupil. Crop to one part, and run it with one PSF."
        return NO_RELIABLE_PUPIL if self.reliable is False else None

    def corrected_frame(self, position: int) -> np.ndarray:
        """One phase-corrected frame, less the mean of all."""
        frames = self._frames()
        if self.local_psfs:
            spectrum = frames.frame_spectrum(self.boxes[0], position)
            return self.local_psfs.corrected(cpu.irfft2(spectrum, self.shape))
        return self._blend(
            cpu.irfft2(frames.frame_spectrum(s.tile, position) * s.correction, s.tile.shape)
            for s in self.solutions
        )

    def column(self, y: int, x: int) -> Column:
        """A column of the virtual matrix, `before` and `after` correction: the image of a point at (y, x)."""
        return Column(*self._columns(y, x)[:2])

    def focused_column(self, y: int, x: int) -> np.ndarray:
        """That column with the amplitude corrected as well as the phase: a spot, if the correction holds."""
        return self._columns(y, x)[2]

    def _columns(self, y: int, x: int) -> np.ndarray:
        if not (y in range(self.shape[0]) and x in range(self.shape[1])):
            raise InputError(
                f"({y}, {x}) is not a pixel of the {self.shape[0]}×{self.shape[1]} image. Pick one inside it."
            )
        inside = [solution for solution in self.solutions if solution.tile.holds(y, x)]
        if not inside:
            raise InputError(f"The tile around ({y}, {x}) was not solved. Continue the run first.")
        solution = min(inside, key=lambda each: math.dist(each.tile.centre, (y, x)))
        tile, images = solution.tile, np.zeros((3, *self.shape), np.float32)
        matrix, pixel = self._frames().matrix(tile), (y - tile.top, x - tile.left)
        local = self.local_psfs
        correction = local.correction_at(y, x, self.shape) if local else solution.correction
        images[:, *tile.slices] = covariance_columns(matrix, correction, pixel)
        return images

    # The planes of a deep sample

    @property
    def planes(self) -> np.ndarray | None:
        """(plane, y, x), in register and in order of depth; their sum is `image()`. None unless deep."""
        return self.planes_at()

    def planes_at(
        self, sigma: float | None = None, reweighting: Reweighting | None = None
    ) -> np.ndarray | None:
        """The `planes` for another σ or reweighting."""
        shown = self.display(sigma, reweighting)
        return self._planes.images(self.solutions[0].mtf, *shown) if self._planes else None

    @property
    def plane_psfs(self) -> np.ndarray | None:
        """(plane, y, x): each plane's PSF, centred."""
        return self._planes.psfs if self._planes else None

    @property
    def plane_verdicts(self) -> tuple[Verdict, ...]:
        """One for each plane."""
        return self._planes.verdicts if self._planes else ()

    @property
    def depths(self) -> np.ndarray | None:
        """Each plane's, in radians of defocus at the pupil's rim from the first; None if no pupil fits.

        Up and down cannot be told apart.
        """
        return self._planes.depths if self._planes else None

    def depths_in_micrometres(self, aperture: float, wavelength: float, index: float) -> np.ndarray | None:
        """The `depths` for a numerical aperture, a vacuum wavelength in µm and the medium's index."""
        return self._planes.micrometres(aperture, wavelength, index) if self._planes else None

    @cached_property
    def _planes(self) -> Planes | None:
        return Planes.of(self.solutions[0]) if self.model is DEEP else None

    # How the run went

    @property
    def model(self) -> Model:
        """The model that ran, which declares what this result offers."""
        return self.settings.model

    @cached_property
    def boxes(self) -> list[Tile]:
        """The whole field, or every tile, solved or not."""
        return lay_tiles(self.shape, self.settings.tile, self.settings.tile_overlap)

    @property
    def tiled(self) -> bool:
        return len(self.boxes) > 1

    @cached_property
    def verdict(self) -> Verdict:
        """Whether to trust the image: its `figure`, `threshold`, `message`, `cause` and `remedy`."""
        verdicts = [solution.verdict for solution in self.solutions]
        verdict = judge_tiles(verdicts, len(self.boxes)) if self.tiled else verdicts[0]
        return replace(verdict, model=self.model.name)

    @property
    def reliable(self) -> bool | None:
        """None if the image may be right, but nothing shows that."""
        return self.verdict.reliable

    @property
    def suggested_scatterer(self) -> Scatterer | None:
        """The one that the verdict advises to try next, if that is the whole remedy."""
        remedy = self.verdict.remedy
        return None if "sample" in remedy else cast(Scatterer | None, remedy.get("scatterer"))

    @property
    def failed_tiles(self) -> list[Tile]:
        """The boxes of the tiles that are not reliable."""
        return [s.tile for s in self.solutions if self.tiled and s.verdict.reliable is False]

    @property
    def converged(self) -> bool:
        """Whether the fit came to rest by itself."""
        return len(self.solutions) == len(self.boxes) and all(s.converged for s in self.solutions)

    @property
    def history(self) -> tuple[Record, ...]:
        """One record for each iteration; with tiles, those of the tile that took longest."""
        return max((solution.history for solution in self.solutions), key=len)

    @property
    def iterations(self) -> int:
        """How many were run."""
        return len(self.history)

    # The frames

    def close(self) -> None:
        """Let go of the frames and of device memory. The images and the σ slider keep working."""
        backend = self.backend
        self.holding(None)
        backend.release()

    @property
    def backend(self) -> Backend:
        return self._field.backend if self._field else cpu

    def _frames(self) -> Field:
        if reason := self.lacks("frames"):
            raise InputError(reason)
        if self._field is None:
            raise InputError(f"{NEEDS_FRAMES}, which was not opened from a file. Run it again.")
        return self._field

    def _blend(self, images: Iterable[np.ndarray]) -> np.ndarray:
        return blend(self.solutions, images, self.shape)

    def _sheet(self, picture: Callable[[Solution], np.ndarray]) -> np.ndarray:
        return contact_sheet([s.tile for s in self.solutions], map(picture, self.solutions), self.boxes)


def _centred_psf(solution: Solution, amplitude: np.ndarray | float) -> np.ndarray:
    return np.fft.fftshift(cpu.irfft2(solution.correction.conj() * amplitude, solution.tile.shape))
