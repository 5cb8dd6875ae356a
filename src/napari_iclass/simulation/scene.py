"""The description of a simulated experiment."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from napari_iclass.errors import SettingsError
from napari_iclass.simulation.targets import TARGETS

FULL_SCALE = 65535
DEFAULT_HALO_SHARE = 0.12
SMALLEST_SIDE = 8
FRAME_LISTS = ("blank_frames", "overexposed_frames", "flooded_frames")


def _ranged(default: Any, low: float, high: float | Callable[[tuple[int, int]], float] = math.inf) -> Any:
    """A field whose numbers lie within limits, of which the upper may be a function of `shape`."""
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """What to simulate. Lengths are in pixels, and the camera records one count per photon.

    Attributes:
        target: "beads", "filaments", "resolution", "cells", "tissue", "swimmers", or a non-negative 2-D
            array, which is resized to fit the share of the field given by `fill`.
        frames: Number of frames.
        shape: Rows and columns of a frame.
        fill: Share of the field's height and width that the object spans. Above 1, it runs past the edge.
        background: An even fluorescence in the object's plane, over the whole field, relative to the
            object's peak. The speckle lights it as it does the object.
        beam: 1/e² radius of a Gaussian beam of illumination. 0 lights the field evenly.
        halo: 1/e radius of the scattered PSF's envelope. None is 12% of the shorter side; 0 removes
            the scatterer and leaves a diffraction-limited PSF.
        pupil: Radius of the detection pupil in cycles per pixel. The OTF reaches twice as far, so
            above 0.25 the frames are undersampled.
        speckle_pupil: The same for the illumination. None follows `pupil`.
        patches: Independent isoplanatic patches per side, between which the PSF varies smoothly.
        persistence: Correlation of the light field between consecutive frames, as with a slow diffuser.
        period: The diffuser returns to its start after this many frames. 0 never repeats.
        stripes: Pitch of stripes of light in place of speckle: five phases in each of three directions.
        lattice: Pitch of a square lattice of spots in place of speckle, scanned in 5×5 steps.
        motion: Distance that swimmers swim, or another target deforms, between frames.
            The light is then steady.
        depths: Further planes, each under its own speckle, in radians of defocus at the pupil's rim.
        deep_target: What those planes hold, by the name of a target.
        deep_light: The light from each of those planes, relative to the object's.
        haze: Speckle-lit light from out of focus, relative to the object's.
        drift: Distance that the image creeps from the first frame to the last.
        shake: Standard deviation of the image's position, along each axis.
        knock: Distance that the image jumps half-way through the stack.
        photons: Expected count at the brightest pixel of the mean frame. None gives float32 frames
            that peak near 1000, with no shot noise, read noise or offset.
        read_noise: Standard deviation of the read noise, in counts.
        offset: The camera's dark level, in counts.
        cosmic_rays: Number of hits in the whole stack.
        hot_pixels: Share of the pixels with a large dark current.
        noisy_pixels: Share of the pixels with a large read noise.
        flicker: Relative standard deviation of the laser power between frames.
        bleaching: Share of the brightness that is lost by the last frame.
        blank_frames: Indices of the frames that receive no light.
        saturation: Highest count that the camera can record.
        overexposed_frames: Indices of the frames that receive 30 times the light.
        flooded_frames: Indices of the frames into which room light falls.
        bayer: A colour camera's raw mosaic, under green light.
        interleaved: Every other frame shows a second channel.
        dark_subtracted: Counts that are subtracted in uint16, so that lower values wrap around.
        signed: Save the counts as int16, so that those from 32768 up wrap around.
        counter: The first four pixels hold the frame's number and a checksum.
        stamp: Height of a line of text, with a running clock, that is burnt into the top left.
        jpeg_quality: Clip the counts to 8 bits and compress them at this quality. 0 does neither.
        nan_border: Greatest width of the NaN borders that a registration tool left, in float32 frames.
        still_light: A control in which the speckle never moves.
        even_light: A control with flat, steady light in place of speckle.
        unstable_scatterer: A control with a new scatterer in every frame.
        seed: Chooses the object, the speckle, the scatterer and the noise.
    """

    target: str | np.ndarray = "beads"
    frames: int = _ranged(60, low=1)
    shape: tuple[int, int] = (256, 256)
    fill: float = _ranged(0.6, low=0.01, high=2)
    background: float = _ranged(0.0, low=0, high=100)
    beam: float = _ranged(0.0, low=0)
    halo: float | None = _ranged(None, low=0, high=max)
    pupil: float = _ranged(0.2, low=0.01, high=0.5)
    speckle_pupil: float | None = _ranged(None, low=0.01, high=0.5)
    patches: int = _ranged(1, low=1, high=lambda shape: min(shape) // 4)
    persistence: float = _ranged(0.0, low=0, high=1)
    period: int = _ranged(0, low=0)
    stripes: float = _ranged(0.0, low=0, high=max)
    lattice: float = _ranged(0.0, low=0, high=max)
    motion: float = _ranged(0.0, low=0, high=max)
    depths: tuple[float, ...] = ()
    deep_target: str = "beads"
    deep_light: float = _ranged(1.0, low=0, high=100)
    haze: float = _ranged(0.0, low=0, high=100)
    drift: float = _ranged(0.0, low=0, high=max)
    shake: float = _ranged(0.0, low=0, high=max)
    knock: float = _ranged(0.0, low=0, high=max)
    photons: float | None = _ranged(1000.0, low=0, high=FULL_SCALE)
    read_noise: float = _ranged(2.0, low=0, high=FULL_SCALE)
    offset: float = _ranged(100.0, low=0, high=FULL_SCALE)
    cosmic_rays: int = _ranged(0, low=0)
    hot_pixels: float = _ranged(0.0, low=0, high=1)
    noisy_pixels: float = _ranged(0.0, low=0, high=1)
    flicker: float = _ranged(0.0, low=0, high=1)
    bleaching: float = _ranged(0.0, low=0, high=1)
    blank_frames: tuple[int, ...] = ()
    saturation: int = _ranged(FULL_SCALE, low=1, high=FULL_SCALE)
    overexposed_frames: tuple[int, ...] = ()
    flooded_frames: tuple[int, ...] = ()
    bayer: bool = False
    interleaved: bool = False
    dark_subtracted: int = _ranged(0, low=0, high=FULL_SCALE)
    signed: bool = False
    counter: bool = False
    stamp: int = _ranged(0, low=0, high=lambda shape: shape[0])
    jpeg_quality: int = _ranged(0, low=0, high=100)
    nan_border: int = _ranged(0, low=0, high=lambda shape: min(shape) // 2)
    still_light: bool = False
    even_light: bool = False
    unstable_scatterer: bool = False
    seed: int = _ranged(0, low=0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", _checked_target(self.target))
        for name in ("shape", "depths", *FRAME_LISTS):
            object.__setattr__(self, name, _as_tuple(name, getattr(self, name)))
        if len(self.shape) != 2:
            raise SettingsError(f"shape is {self.shape}; give two numbers, rows and columns.")
        for side in self.shape:
            _check_range("A side of shape", side, SMALLEST_SIDE, whole=True)
        for each in fields(self):
            value, may_be_none = getattr(self, each.name), type(None) in get_args(each.type)
            if "range" in each.metadata and not (value is None and may_be_none):
                low, high = each.metadata["range"]
                high = high(self.shape) if callable(high) else high
                _check_range(each.name, value, low, high, whole=each.type is int)
        for depth in self.depths:
            _check_range("A defocus in depths", depth, -100, 100)
        if not isinstance(self.deep_target, str) or self.deep_target not in TARGETS:
            raise SettingsError(f"deep_target is {self.deep_target!r}; use {', '.join(TARGETS)}.")
        for name in FRAME_LISTS:
            for index in getattr(self, name):
                _check_range(f"An index in {name}", index, 0, self.frames - 1, whole=True)
        for name in ("dark_subtracted", "signed", "counter", "jpeg_quality"):
            if getattr(self, name) and self.photons is None:
                raise SettingsError(f"{name} needs whole counts; give a number of photons.")

    @property
    def halo_radius(self) -> float:
        """`halo`, with its default filled in."""
        return DEFAULT_HALO_SHARE * min(self.shape) if self.halo is None else self.halo

    @property
    def margins(self) -> tuple[int, int]:
        """The rows and columns by which the sample runs past each edge of the field."""
        rows, columns = (math.ceil(max(self.fill - 1, 0) * side / 2) for side in self.shape)
        return rows, columns

    @property
    def sample_shape(self) -> tuple[int, int]:
        """The field with its margins."""
        return self.shape[0] + 2 * self.margins[0], self.shape[1] + 2 * self.margins[1]

    def in_view(self, image: np.ndarray) -> np.ndarray:
        """The part of an image of the sample that the camera sees."""
        top, left = self.margins
        return image[..., top : top + self.shape[0], left : left + self.shape[1]]

    def without_scatterer(self) -> "Scene":
        """The same object under the same speckle patterns, seen through clear optics."""
        return replace(self, halo=0.0, patches=1, unstable_scatterer=False)

    def random(self, stream: str, *indices: int) -> np.random.Generator:
        """A generator for one ingredient, so that changing one leaves the others as they were."""
        key = (int.from_bytes(stream.encode()), *indices)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


def _check_range(name: str, value: float, low: float, high: float = math.inf, *, whole: bool = False) -> None:
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):
        kind = "a whole number" if whole else "a number"
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise SettingsError(f"{name} is {value!r}; use {kind} {limits}.")


def _as_tuple(name: str, values: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return tuple(values)
    except TypeError:
        raise SettingsError(f"{name} is {values!r}; give a sequence of numbers.") from None


def _checked_target(target: str | np.ndarray) -> str | np.ndarray:
    if isinstance(target, str):
        if target not in TARGETS:
            raise SettingsError(f"There is no target {target!r}; use {', '.join(TARGETS)} or a 2-D array.")
        return target
    try:
        image = np.asarray(target)
    except ValueError:
        raise SettingsError("The target's rows differ in length; give a 2-D array.") from None
    if image.ndim != 2 or image.dtype.kind not in "buif":
        raise SettingsError(f"The target is {image.ndim}-D {image.dtype}; give a 2-D array of real numbers.")
    if not (np.isfinite(image).all() and (image >= 0).all() and image.any()):
        raise SettingsError("The target is not a brightness; give finite values ≥ 0 that are not all 0.")
    image = (image / image.max()).astype(np.float32)
    image.flags.writeable = False
    return image
