"""Open a file, a folder or a list of files as lazy frames."""

import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from napari_iclass.core.calibration import Calibration
from napari_iclass.errors import InputError
from napari_iclass.io.axes import AXIS_NAMES, axis_letter, describe_axes
from napari_iclass.io.formats.registry import format_of
from napari_iclass.io.planes import lazy_array
from napari_iclass.io.series import filenames
from napari_iclass.io.sources import read_source
from napari_iclass.io.volume import RULES, Request, Volume, brief_list

Source: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


@dataclass(frozen=True)
class StackSource:
    """All that is needed to open a stack again, in another process or on another day."""

    paths: tuple[Path, ...]
    select: dict[str, int] = field(default_factory=dict, hash=False)
    frame_axis: str | None = None
    variable: str | None = None
    rules: int = RULES  # which edition of the reader's rules gave the frames

    def __reduce__(self) -> tuple[Any, ...]:
        # A WindowsPath cannot be unpickled on Linux, nor a PosixPath on Windows.
        return StackSource.from_dict, (self.to_dict() | {"paths": [path.as_posix() for path in self.paths]},)

    def open(self) -> "Stack":
        return self.dataset().stack(self.select, self.frame_axis)

    def dataset(self, *, pick: bool = True) -> "Dataset":
        """With all its axes, among which are those that this source names. `pick` is `open_dataset`'s."""
        paths = _absolute_paths(self.paths)
        named = [*self.select] if self.frame_axis is None else [self.frame_axis, *self.select]
        request = Request(self.variable, tuple(map(axis_letter, named)), self.rules, pick=pick)
        volume = read_source(paths, request)
        is_folder = paths[0].is_dir() and not format_of(paths[0])
        name = paths[0].name if is_folder else filenames.bare_name(paths[0])
        name = filenames.common_name(paths) if len(paths) > 1 else name
        name += "" if self.variable is None else f" {self.variable}"
        return Dataset(volume, name, StackSource(paths, variable=self.variable, rules=self.rules))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"paths": [str(path) for path in self.paths]}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "StackSource":
        defaults: dict[str, Any] = {"select": {}, "frame_axis": None, "variable": None, "rules": 1}
        match {**defaults, **record} if isinstance(record, Mapping) else None:
            case {
                "paths": [_, *_] as paths,
                "select": dict(select),
                "frame_axis": str() | None as frame_axis,
                "variable": str() | None as variable,
                "rules": int(rules),
            } if all(isinstance(path, str) for path in paths) and all(map(_is_index, select.values())):
                return cls(tuple(map(Path, paths)), dict(select), frame_axis, variable, rules)
        raise InputError("The record of the source stack is damaged: open the stack itself instead.")


@dataclass(frozen=True)
class Provenance:
    """What is known about frames beyond their pixels."""

    name: str = ""
    calibration: Calibration = field(default_factory=Calibration)  # of the camera's frames
    source: StackSource | None = None  # how to open the frames again
    notes: tuple[str, ...] = ()  # warnings from opening them

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.source.paths if self.source else ()


def unpack(stack: Any, origin: Provenance | None = None) -> tuple[Any, Provenance]:
    """The frames of an array or a `Stack`, and `origin` or else the one that `open_stack` left on them."""
    frames = stack if hasattr(stack, "shape") else getattr(stack, "frames", stack)
    return frames, origin or getattr(frames, "iclass_origin", None) or Provenance()


@dataclass(frozen=True, eq=False)
class Stack:
    """Frames to reconstruct. `notes` are warnings to show the user."""

    frames: da.Array  # (frame, y, x), one frame per chunk
    calibration: Calibration
    name: str
    source: StackSource
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # So that `reconstruct(stack.frames)` keeps the calibration and the source too.
        origin = Provenance(self.name, self.calibration, self.source, self.notes)
        self.frames.iclass_origin = origin  # type: ignore[attr-defined]


class Dataset:
    """Everything that a source holds, with its channels, positions and slices kept apart."""

    def __init__(self, volume: Volume, name: str, source: StackSource) -> None:
        self._volume, self._source = volume, source
        self.name = name
        self.paths = source.paths  # what was asked for: a file, a folder or several files
        self.files = volume.files  # what is read
        self.variable = source.variable
        self.data = lazy_array(volume.planes, volume.frame_shape, volume.dtype)
        self.axes = volume.axes + "YX"
        self.frame_axis = volume.frame_axis  # None for a single image
        self.calibration = volume.calibration
        self.notes = volume.notes
        if missing := sum(plane is None for plane in volume.planes.flat):
            self.notes += (
                f"{missing} of the {volume.planes.size} images of {name} are missing from its files: "
                "they show as zeros, and are left out of a reconstruction.",
            )

    def __repr__(self) -> str:
        return f"<Dataset {self.name!r} {self.axes} {self.data.shape} {self.data.dtype}>"

    def sample_frame(self) -> np.ndarray:
        """One recorded image from the middle, where a viewer starts and the shutter is surely open."""
        planes = self._volume.planes
        middle = planes[tuple((size - 1) // 2 for size in planes.shape)]
        plane = middle or next((plane for plane in planes.flat if plane is not None), None)
        return np.zeros(self._volume.frame_shape, self.data.dtype) if plane is None else plane.read()

    def selections(self, frame_axis: str | None = None) -> list[dict[str, int]]:
        """Every choice along the extra axes; `[{}]` if there are none."""
        if (other := self._laid_out_for({}, frame_axis)) is not self:
            return other.selections(frame_axis)
        extra = self._extra_axes(self._frame_letter(frame_axis))
        return [dict(zip(extra, at, strict=True)) for at in itertools.product(*map(range, extra.values()))]

    def stack(self, select: Mapping[str, int] | None = None, frame_axis: str | None = None) -> Stack:
        """The frames along `frame_axis`, at the 0-based index that `select` gives for each other axis."""
        if (other := self._laid_out_for(select or {}, frame_axis)) is not self:
            return other.stack(select, frame_axis)
        volume, letter = self._volume, self._frame_letter(frame_axis)
        chosen = self._checked_selection(select or {}, letter)
        planes = volume.planes[tuple(chosen.get(axis, slice(None)) for axis in volume.axes)]
        name = self.name + "".join(f" {axis}{index}" for axis, index in chosen.items())
        notes = volume.notes
        if missing := [index for index, plane in enumerate(planes) if plane is None]:
            notes += (
                f"{len(missing)} of the {len(planes)} frames of {name} are missing from its files and were "
                f"left out, not filled with zeros (frames {brief_list(missing)}).",
            )
            planes = np.delete(planes, missing)
            if len(planes) < 2:
                raise InputError(f"{notes[-1][:-1]}, so no stack remains: find the missing files.")
        if letter == volume.frame_axis and letter in "CSR":
            label = AXIS_NAMES[letter]
            notes += (f"{self.name} labels its {len(planes)} images as {label}s; they were taken as frames.",)
        source = replace(self._source, select=chosen, frame_axis=letter)
        frames = lazy_array(planes, volume.frame_shape, volume.dtype)
        gaps = tuple(number for count, number in enumerate(missing) if number - count < len(planes))
        is_timed = letter == "T" or "T" not in volume.axes
        interval = self.calibration.interval if is_timed else None
        return Stack(frames, replace(self.calibration, interval=interval, gaps=gaps), name, source, notes)

    def axis(self, name: object) -> str:
        """The letter in `axes` that a user means by "channel", "c", "last" or 2."""
        return self._volume.aliases.get(letter := axis_letter(name), letter)

    def _laid_out_for(self, select: Mapping[str, int], frame_axis: str | None) -> "Dataset":
        """In an unlabelled array, the axis that is asked for may be one that was taken for y or x."""
        if not self._volume.aliases or frame_axis is None or self.axis(frame_axis) in self._volume.sizes:
            return self
        other = replace(self._source, select=dict(select), frame_axis=frame_axis).dataset()
        return other if other.axis(frame_axis) in other._volume.sizes else self

    def _unknown_axis(self, name: object) -> InputError:
        axes = describe_axes(self._volume.sizes)
        return InputError(f"{self.name} has no axis {name!r} to choose: its axes are {axes}.")

    def _extra_axes(self, frame_axis: str) -> dict[str, int]:
        return {axis: size for axis, size in self._volume.sizes.items() if axis != frame_axis}

    def _frame_letter(self, frame_axis: str | None) -> str:
        if self.frame_axis is None:
            raise InputError(
                f"{self.paths[0]} holds a single frame, and I-CLASS needs a stack: "
                "open a multi-frame file, or the folder or list of all the frames."
                + "".join(f" {note}" for note in self.notes)
            )
        letter = self.frame_axis if frame_axis is None else self.axis(frame_axis)
        if letter not in self._volume.sizes:
            raise self._unknown_axis(frame_axis)
        return letter

    def _checked_selection(self, select: Mapping[str, int], frame_axis: str) -> dict[str, int]:
        extra, chosen = self._extra_axes(frame_axis), {}
        for name, index in select.items():
            axis = self.axis(name)
            if axis == frame_axis:
                raise InputError(
                    f"Axis {axis} of {self.name} counts the frames: to select on it, change the frame axis."
                )
            if axis not in extra and axis in AXIS_NAMES and _is_index(index) and index == 0:
                continue  # a file with one channel has no channel axis, but it has channel 0
            if axis not in extra:
                raise self._unknown_axis(name)
            if not _is_index(index) or not 0 <= index < extra[axis]:
                raise InputError(
                    f"Axis {axis} of {self.name} has no index {index!r}: select 0 to {extra[axis] - 1}."
                )
            chosen[axis] = int(index)
        if unchosen := {axis: size for axis, size in extra.items() if axis not in chosen}:
            frames = describe_axes({frame_axis: self._volume.sizes[frame_axis]})
            raise InputError(
                f"{self.name} has more axes than its frame axis {frames}: select an index along "
                f"{describe_axes(unchosen)}, for example {next(iter(unchosen))}=0."
            )
        return {axis: chosen[axis] for axis in extra}


def _is_index(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def open_dataset(source: Source, *, variable: str | None = None, pick: bool = True) -> Dataset:
    """Open a file, a folder or a list of files with all its axes. A single image opens too.

    Without `pick`, a source of several recordings always raises the `SeveralStacksError` that lists them.
    """
    return StackSource(_absolute_paths(source), variable=variable).dataset(pick=pick)


def open_stack(
    source: Source,
    *,
    select: Mapping[str, int] | None = None,
    frame_axis: str | None = None,
    variable: str | None = None,
) -> Stack:
    """Open a file, a folder or a list of files as lazy (frame, y, x) frames.

    `select` picks an index along each extra axis, as in `{"C": 1}`. `frame_axis` names the axis that
    counts the frames. `variable` picks one of several stacks, such as a MATLAB variable.
    """
    return StackSource(_absolute_paths(source), dict(select or {}), frame_axis, variable).open()


def _absolute_paths(source: Source) -> tuple[Path, ...]:
    try:
        given = [source] if isinstance(source, str | os.PathLike) else list(source)
        paths = [filenames.absolute(path) for path in given]
    except (TypeError, RuntimeError) as error:
        raise InputError("The source is not a path: give a file, a folder or a list of files.") from error
    if len(paths) > 1:  # as from a shell's *, which brings the metadata files along
        paths = [path for path in paths if not filenames.is_hidden(path) and not filenames.is_metadata(path)]
    if not paths or "" in given:
        raise InputError("No image file was given: choose a file, a folder or a list of files.")
    return tuple(filenames.natural_order(paths))
