"""The phase that undoes a pupil, as 8-bit images for a spatial light modulator. Never tried on one."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from napari_iclass.core.imaging.pupil import Pupil
from napari_iclass.errors import SaveError, SettingsError
from napari_iclass.io.saving.images import check_image, save_image

UNTRIED = "These patterns have been checked only on simulations, never on an SLM."
TWO_PI_RANGE = (8, 512)  # at 512 the panel's 255 levels reach only π
DEFAULT_SHAPE = (1080, 1920)
SIDE_RANGE = (8, 16_384)


@dataclass(frozen=True)
class Slm:
    """A panel, and where the pupil falls on it, in its own pixels counted from 0."""

    shape: tuple[int, int]  # rows and columns
    centre: tuple[float, float] | None = None  # (y, x); by default the panel's middle
    diameter: float | None = None  # by default the largest that fits
    two_pi: float = 255  # the grey level of 2π at the wavelength in use
    invert: bool = False  # a higher grey is less delay, not more

    def __post_init__(self) -> None:
        low, high = TWO_PI_RANGE
        if not (isinstance(self.two_pi, Real) and low <= self.two_pi <= high):
            raise SettingsError(f"The grey level of 2π cannot be {self.two_pi!r}: give {low} to {high}.")
        low, high = SIDE_RANGE
        if not (_is_pair(self.shape, Integral) and all(low <= side <= high for side in self.shape)):
            raise SettingsError(
                f"The SLM's size cannot be {self.shape!r}: give rows and columns, from {low} to {high}."
            )
        panel = f"the panel of {self.shape[0]} rows and {self.shape[1]} columns"
        if self.centre is not None and not (_is_pair(self.centre, Real) and self.room >= low):
            raise SettingsError(
                f"The pupil's centre cannot be {self.centre!r}: it must be (y, x), well inside {panel}."
            )
        if self.diameter is not None and not (isinstance(self.diameter, Real) and self.diameter >= low):
            raise SettingsError(
                f"The pupil's diameter cannot be {self.diameter!r}: it must be at least {low} SLM pixels."
            )
        if self.diameter is not None and self.diameter > self.room:
            y, x = self.middle
            raise SettingsError(
                f"A pupil {self.diameter:g} pixels wide, centred on y={y:g}, x={x:g}, does not fit {panel}. "
                f"Move its centre, or use a diameter of at most {self.room:g}."
            )

    @property
    def middle(self) -> tuple[float, float]:
        """Of the pupil."""
        y, x = ((side - 1) / 2 for side in self.shape) if self.centre is None else self.centre
        return float(y), float(x)

    @property
    def room(self) -> float:
        """The diameter at which the pupil touches the panel's edge."""
        middle = np.array(self.middle)
        return 2 * float(np.minimum(middle + 0.5, np.array(self.shape) - 0.5 - middle).min())

    def advice(self, switch: str) -> str:
        """How to find which of the four cases, two patterns by two signs, is this bench's."""
        return (
            "Show both files, and keep the one that focuses. If neither does, the panel has the other sign: "
            f"write both again {'without' if self.invert else 'with'} {switch}, and keep to that. {UNTRIED}"
        )

    def grey(self, delay: np.ndarray) -> np.ndarray:
        """(±delay / 2π mod 1) · two_pi, for a delay in radians. Past 255, the nearer of 255 and 0."""
        level = np.rint((-delay if self.invert else delay) / math.tau % 1 * self.two_pi)
        return np.where(level > (255 + max(self.two_pi, 255)) / 2, 0, np.minimum(level, 255))


def slm_patterns(pupil: Pupil, slm: Slm) -> tuple[np.ndarray, np.ndarray]:
    """The conjugate phase of the pupil and of its twin, without tilt, as uint8 and 0 outside it."""
    field = _without_tilt(pupil.field)
    # Continued past its rim, so that the interpolation sees no edge.
    nearest = ndimage.distance_transform_edt(field == 0, return_distances=False, return_indices=True)
    field = field[tuple(nearest)]

    half = (slm.diameter or slm.room) / 2
    y, x = ((np.arange(side) - middle) / half for side, middle in zip(slm.shape, slm.middle, strict=True))
    rows, columns = np.nonzero(np.hypot(y[:, None], x) <= 1)
    sides = np.array(field.shape)[:, None]
    offsets = np.array([y[rows], x[columns]]) * pupil.radius * sides

    patterns = np.zeros((2, *slm.shape), np.uint8)
    for pattern, sign in zip(patterns, (1, -1), strict=True):  # the twin is conj(field(−k))
        values = ndimage.map_coordinates(field, sides // 2 + sign * offsets, order=3, mode="nearest")
        pattern[rows, columns] = slm.grey(-sign * np.angle(values))
    return patterns[0], patterns[1]


def check_slm_files(path: Path, *, overwrite: bool, inputs: Collection[Path] = ()) -> tuple[Path, Path]:
    """The pattern's file and its twin's. Raises now, before any work, if either may not be written."""
    paths = path, path.with_stem(f"{path.stem}_twin")
    for each in paths:
        check_image(each, "PNG or BMP", overwrite=overwrite, inputs=inputs)
    return paths


def save_slm_patterns(
    path: Path, pupil: Pupil, slm: Slm, *, overwrite: bool = False, inputs: Collection[Path] = ()
) -> tuple[Path, Path]:
    """Write `path` and, beside it, NAME_twin. A pupil that was not fitted is refused."""
    if not pupil.fitted:
        raise SaveError(f"There is no pattern to save. {pupil.message}")
    paths = check_slm_files(path, overwrite=overwrite, inputs=inputs)
    for each, pattern in zip(paths, slm_patterns(pupil, slm), strict=True):
        save_image(each, Image.fromarray(pattern), overwrite=overwrite)
    return paths


def _without_tilt(field: np.ndarray) -> np.ndarray:
    """With no mean slope, so that the focus stays where the halo's centre was."""
    slopes = np.angle(np.vdot(field[:-1], field[1:])), np.angle(np.vdot(field[:, :-1], field[:, 1:]))
    down, across = (
        np.exp(-1j * slope * (np.arange(side) - side // 2))
        for slope, side in zip(slopes, field.shape, strict=True)
    )
    return field * down[:, None] * across


def _is_pair(values: object, kind: type) -> bool:
    return isinstance(values, tuple | list) and len(values) == 2 and all(isinstance(v, kind) for v in values)
