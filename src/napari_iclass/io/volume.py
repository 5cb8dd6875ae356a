"""What every format's reader is asked, what it returns, and the limits that it checks first."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from napari_iclass.core.calibration import Calibration
from napari_iclass.core.frames.selection import COMPLEX_FRAMES
from napari_iclass.errors import InputError
from napari_iclass.io.axes import default_frame_axis, unique_axes
from napari_iclass.io.files import truncated
from napari_iclass.io.planes import Key, Plane, Recipe

# A saved source names the rules that it was read by, so that it gives the same frames for ever. Raise this
# whenever files that opened before would open as other frames, and keep the old reading for the old number.
RULES = 4

MAX_SIDE = 16_384
MAX_PLANES = 1_000_000
FEW_FRAMES = 4  # up to so many images may as well be colours or previews


@dataclass(frozen=True)
class Request:
    variable: str | None = None  # one of several stacks
    axes: tuple[str, ...] = ()  # named by the user as the frame axis or in a selection, so not y or x
    rules: int = RULES
    whole_set: bool = False  # open the set that a single-frame file belongs to, not only its frame
    pick: bool = True  # of several recordings take the likeliest, with a note, rather than ask which

    @property
    def by_first_rules(self) -> bool:
        """Those of release 0.1, which took axes by convention, and pages and palette indices as they came."""
        return self.rules == 1

    @property
    def by_early_rules(self) -> bool:
        """Editions 1 and 2, which passed over some recordings, and misread mixed depths and some chunks."""
        return self.rules <= 2

    def refuse_variable(self, path: Path) -> None:
        if self.variable is not None:
            raise InputError(
                f"{path} holds one stack, with no variable {self.variable!r}: leave variable unset."
            )


@dataclass(frozen=True, eq=False)
class Volume:
    """A grid of planes. `axes` names the grid's axes, so it leaves out Y and X."""

    planes: np.ndarray
    axes: str
    frame_shape: tuple[int, int]
    dtype: np.dtype
    files: tuple[Path, ...]
    calibration: Calibration = field(default_factory=Calibration)
    notes: tuple[str, ...] = ()
    stored_axes: str = ""  # `axes`, Y and X in the file's order, if only a convention says which is which
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names for the axes, such as "LAST"
    is_cut: bool = False  # the file ends early

    @property
    def shape(self) -> tuple[int, ...]:
        return self.planes.shape + self.frame_shape

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.planes.shape, strict=True))

    @property
    def frame_axis(self) -> str | None:
        return default_frame_axis(self.sizes)

    @property
    def is_one_frame(self) -> bool:
        return self.axes in ("", "S")

    @property
    def frame_count(self) -> int:
        return 1 if self.is_one_frame else self.sizes[str(self.frame_axis)]

    def recorded(self) -> "Volume":
        """Without the end of the first axis, where a recording that was cut short has no planes."""
        exists = np.array([plane is not None for plane in self.planes.flat]).reshape(self.planes.shape or 1)
        if not exists.any():
            raise truncated(self.files[0], "it holds no whole frame")
        count = int(np.nonzero(exists)[0][-1]) + 1
        if count == len(exists):
            return self
        volume = replace(self, planes=self.planes[:count], is_cut=True)
        return volume.squeezed().noting(cut_short(self.files[0]))

    def squeezed(self) -> "Volume":
        axes = "".join(axis for axis, size in zip(self.axes, self.planes.shape, strict=True) if size != 1)
        return replace(self, planes=self.planes.squeeze(), axes=unique_axes(axes))

    def unlabelled(self) -> "Volume":
        """Marked as being (..., y, x) by convention only."""
        return replace(self, stored_axes=self.axes + "YX")

    def noting(self, *notes: str) -> "Volume":
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes)))

    def leaving_out(self, names: Sequence[object], reason: str, limit: int = 5) -> "Volume":
        """With a note that lists `names`, if there are any."""
        return self.noting(f"Left out, as they are {reason}: {brief_list(names, limit)}.") if names else self


def array_volume(
    path: Path, shape: Sequence[int], dtype: np.dtype, axes: str, plane_at: Callable[[Key], Plane | None]
) -> Volume:
    """An array whose `axes` have Y and X anywhere. `plane_at` is asked for each plane, in C order."""
    y, x = axes.index("Y"), axes.index("X")
    grid = [size for place, size in enumerate(shape) if place not in (y, x)]
    check_dimensions(path, [*grid, shape[y], shape[x]])
    ranges = [[slice(None)] if place in (y, x) else range(size) for place, size in enumerate(shape)]
    found = map(plane_at, itertools.product(*ranges))
    planes = np.fromiter((Recipe(_transposed, each) if each and x < y else each for each in found), object)
    letters = axes.replace("Y", "").replace("X", "")
    return Volume(planes.reshape(grid), letters, (shape[y], shape[x]), check_dtype(path, dtype), (path,))


def _transposed(plane: Plane) -> np.ndarray:
    return plane.read().T


class SeveralStacksError(InputError):
    """The source holds more than one stack; each of `candidates` is a valid `variable`."""

    def __init__(self, message: str, candidates: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.candidates = tuple(candidates)


def cut_short(path: Path) -> str:
    return f"{path.name} is cut short, as by an aborted recording: only its whole frames were read."


def choose_variable(owner: Path, descriptions: dict[str, str], variable: str | None) -> str:
    """The stack that `variable` names, or the only one."""
    if variable is None and len(descriptions) == 1:
        return next(iter(descriptions))
    if variable is not None and variable in descriptions:
        return variable
    listing = brief_list([f"{name!r} ({text})" for name, text in descriptions.items()], limit=12)
    if variable is None:
        message = f"{owner} holds several stacks: set variable to one of {listing}."
        raise SeveralStacksError(message, list(descriptions))
    raise InputError(f"{owner} has no stack named {variable!r}: set variable to one of {listing}.")


def check_dimensions(path: Path, shape: Sequence[int]) -> None:
    """Refuse a (..., y, x) shape before anything is allocated for it."""
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(f"{path} holds no image (its shape is {tuple(shape)}): choose a stack of frames.")
    if max(shape[-2:]) > MAX_SIDE or math.prod(shape[:-2]) > MAX_PLANES:
        raise InputError(
            f"{path} claims dimensions of {shape_text(shape)}, beyond the limits of {MAX_SIDE:,} pixels a "
            f"side and {MAX_PLANES:,} frames: if its header is sound, crop or split it."
        )


def check_dtype(path: Path, dtype: np.dtype | None) -> np.dtype:
    if dtype is not None and (dtype.kind == "c" or dtype.names == ("real", "imag")):
        raise InputError(f"{path}: {COMPLEX_FRAMES}")
    if dtype is None or dtype.kind not in "buif":
        raise InputError(f"{path} holds no readable pixel values: save the frames as integers or floats.")
    return dtype


def shape_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def brief_list(items: Sequence[object], limit: int = 5) -> str:
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(map(str, items[:limit])) + more
