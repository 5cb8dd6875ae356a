"""Join single frames and partial stacks, without ever merging an extra axis into the frames."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from toolz import groupby

from napari_iclass.errors import InputError
from napari_iclass.io.axes import describe_axes
from napari_iclass.io.series import filenames
from napari_iclass.io.volume import Volume, check_dimensions, shape_text

_MOST_CHANNELS = 4
_MOST_NOTES = 4


def join_numbered(parts: Mapping[Path, Volume], *, counters_are_axes: bool = False) -> Volume:
    """Parts in order, with an extra axis for each number in their names that is labelled as one.

    With `counters_are_axes`, unlabelled numbers that form a full grid are axes too, but for the longest.
    """
    paths = list(parts)
    single_frames = all(part.is_one_frame for part in parts.values())
    is_series = len(set(map(filenames.pattern, paths))) == 1
    fields = filenames.varying_fields(paths, single_frames=single_frames) if is_series else {}
    extra = {place: axis for place, axis in fields.items() if axis and axis != "T"}
    counts = {at: len({filenames.numbers(path)[at] for path in paths}) for at in fields if counters_are_axes}
    if counts and math.prod(counts.values()) == len(paths) and len(counts) > len(extra):
        frames = max(counts.keys() - extra.keys(), key=lambda at: (fields[at] == "T", counts[at]))
        extra = {at: fields[at] or "Q" for at in counts if at != frames}
    cells = groupby(lambda path: tuple(filenames.numbers(path)[place] for place in extra), paths)
    counters = [place for place in fields if place not in extra]
    runs = {key: [parts[path] for path in files] for key, files in cells.items()}
    if single_frames and len(counters) == 1:
        numbers = {path: filenames.numbers(path)[counters[0]] for path in paths}
        for key, files in cells.items():
            numbered = {numbers[path]: parts[path] for path in files}
            if len(numbered) == len(files):
                runs[key] = _with_gaps(numbered, sorted(set(numbers.values())))
    joined = {key: concatenate(run, are_time_points="T" in fields.values()) for key, run in runs.items()}
    volume = on_grid(joined, "".join(extra.values()))
    first = paths[0].name
    if len(paths) > 1 and not extra and not single_frames:
        volume = volume.noting(f"{len(paths)} files were joined in name order, starting with {first}.")
    rows = {tuple(filenames.numbers(path)[place] for place in counters) for path in paths}
    if len(counters) > 1 and all(len(set(column)) < len(rows) for column in zip(*rows, strict=True)):
        volume = volume.noting(
            f"Several numbers vary in names such as {first}, and all count as frames: "
            "if one is a channel, a position or a run, open only its files."
        )
    return volume


def _with_gaps(frames: dict[int, Volume], numbers: list[int]) -> list[Volume]:
    """Where `numbers` mostly count in ones, a frame that is missing keeps its place, with no plane."""
    counted = range(numbers[0], max(frames) + 1)
    if np.median(np.diff(numbers)) > 1 or len(counted) > 2 * len(numbers):
        return list(frames.values())
    gap = replace(first := next(iter(frames.values())), planes=np.empty_like(first.planes))
    return [frames.get(number, gap) for number in counted]


def concatenate(parts: Sequence[Volume], *, are_time_points: bool = False) -> Volume:
    """One after another, along the frame axis."""
    if len(parts) == 1:
        return parts[0]
    extra = _extra_axes(parts, are_time_points)
    blocks, labels = [], []
    for part in parts:
        axis = part.frame_axis
        if axis is None or axis in extra:
            blocks.append(replace(part, planes=part.planes[np.newaxis], axes="I" + part.axes))
        else:
            planes = np.moveaxis(part.planes, part.axes.index(axis), 0)
            blocks.append(replace(part, planes=planes, axes=axis + part.axes.replace(axis, "")))
            labels.append(axis)
    first = blocks[0]
    for part, block in zip(parts, blocks, strict=True):
        if (block.axes[1:], block.planes.shape[1:]) != (first.axes[1:], first.planes.shape[1:]):
            raise _unlike_axes(parts[0], part)
    label = labels[0] if len(set(labels)) == 1 else "T" if are_time_points else "I"
    return _merged(parts, np.concatenate([block.planes for block in blocks]), label + first.axes[1:])


def _extra_axes(parts: Sequence[Volume], are_time_points: bool) -> set[str]:
    """The axes that cannot be the frames of a partial stack.

    Writers label frames as slices, channels or colours when they know no better. That shows in the
    parts differing along the axis, or in more channels than a microscope has.
    """
    alike = {axis for axis in "ZCSR" if len({part.sizes.get(axis) for part in parts}) == 1}
    if are_time_points or any("T" in part.axes for part in parts):
        return alike
    return alike - ({"Z", "C"} if parts[0].sizes.get("C", 0) > _MOST_CHANNELS else {"Z"})


def on_grid(cells: Mapping[tuple[int, ...], Volume], axes: str) -> Volume:
    """Side by side on new leading axes, by the numbers in their keys. Short or absent cells leave gaps."""
    parts = list(cells.values())
    if not axes:
        return parts[0]
    widest = max(parts, key=lambda part: part.planes.ndim)
    for part in parts:
        if part.axes not in (widest.axes, widest.axes[1:]):
            raise _unlike_axes(widest, part)
    shapes = [(1,) * (widest.planes.ndim - part.planes.ndim) + part.planes.shape for part in parts]
    values = [sorted(set(column)) for column in zip(*cells, strict=True)]
    shape = (*map(len, values), *map(max, zip(*shapes, strict=True)))
    check_dimensions(widest.files[0], shape + widest.frame_shape)
    planes = np.empty(shape, object)
    for (key, part), filled in zip(cells.items(), shapes, strict=True):
        place = [column.index(number) for column, number in zip(values, key, strict=True)]
        cell = planes[(*place, np.newaxis)]
        cell[(slice(None), *map(slice, filled))] = part.planes.reshape(filled)
    # Files named as channels may each call their own frames channels too.
    inner = "".join("Q" if axis in axes else axis for axis in widest.axes)
    return _merged(parts, planes, axes + inner)


def _unlike_axes(first: Volume, other: Volume) -> InputError:
    return InputError(
        f"{other.files[0]} has other axes ({describe_axes(other.sizes) or 'one image'}) than "
        f"{first.files[0].name} ({describe_axes(first.sizes) or 'one image'}): open them separately."
    )


def _merged(parts: Sequence[Volume], planes: np.ndarray, axes: str) -> Volume:
    first = parts[0]
    for part in parts:
        if (part.frame_shape, part.dtype.name) != (first.frame_shape, first.dtype.name):
            raise InputError(
                f"Frames have different sizes or types: {part.files[0]} is {shape_text(part.frame_shape)} "
                f"{part.dtype.name}, but {first.files[0].name} is {shape_text(first.frame_shape)} "
                f"{first.dtype.name}; keep only one stack's files together."
            )
    check_dimensions(first.files[0], planes.shape + first.frame_shape)
    files = tuple(dict.fromkeys(path for part in parts for path in part.files))
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"The other files gave {len(notes) - _MOST_NOTES} more warnings."]
    if len({(part.calibration.pixel_size, part.calibration.unit) for part in parts}) > 1:
        notes.append(f"The files disagree on the pixel size; that of {first.files[0].name} is used.")
    merged = replace(first, planes=planes, axes=axes, files=files, notes=tuple(notes), stored_axes="")
    return merged.squeezed()
