"""From a file, a folder or a list of files to one volume."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from toolz import groupby

from napari_iclass.errors import IClassError, InputError
from napari_iclass.io.files import DamagedFileError, reading
from napari_iclass.io.formats import registry
from napari_iclass.io.formats.support.colour import grey_if_colourless
from napari_iclass.io.orientation import oriented
from napari_iclass.io.series import filenames
from napari_iclass.io.series.joining import join_numbered
from napari_iclass.io.volume import (
    FEW_FRAMES,
    Request,
    SeveralStacksError,
    Volume,
    brief_list,
    choose_variable,
    shape_text,
)

# What a program adds to "run" to name the files that continue it, with a # for the number.
_CONTINUATION = re.compile(r"[\W_]*(x|part|pt|file)?[\W_]*#[)\]]?")
_FIRST_CONTINUATION = re.compile(r"[-_ ]?#| ?\(#\)|_x#|_part#|-file#")


def read_source(paths: Sequence[Path], request: Request) -> Volume:
    if len(paths) > 1:
        return _read_files(paths, request, is_list=True)
    with reading(paths[0]):
        is_folder = paths[0].is_dir() and not registry.marker_in(paths[0])
    if is_folder:
        return _read_folder(paths[0], request)
    return _join({paths[0]: registry.read_recording(paths[0], request)}, request)


def _read_folder(folder: Path, request: Request) -> Volume:
    """The first format that holds a stack of some length. The others hold previews or metadata."""
    groups = registry.image_files(folder)
    if request.by_early_rules:
        groups = [files for files in groups if registry.format_by_name(files[0])]
    if not groups:
        raise InputError(f"{folder} holds no {registry.KNOWN} file: choose the folder that holds the frames.")
    if request.by_first_rules:
        return _read_files(groups[0], request, is_list=False)

    best: tuple[Volume, list[Path]] | None = None
    errors: list[InputError] = []
    for files in groups:
        try:
            volume = _read_files(files, request, is_list=False)
        except InputError as error:
            is_recording = len(files) > FEW_FRAMES or isinstance(error, SeveralStacksError)
            if request.variable is None and is_recording:
                raise
            errors.append(error)
            continue
        if best is None or volume.frame_count > best[0].frame_count:
            best = volume, files
        if volume.frame_count > FEW_FRAMES:
            break
    unread = list(filter(_hides_images, errors))
    if best is None or (unread and best[0].frame_count <= FEW_FRAMES):  # previews are no substitute
        raise (unread or errors)[0]
    rest = [path.name for files in groups if files is not best[1] and _images_in(files[0]) for path in files]
    return best[0].leaving_out(rest, "in another format than the frames")


def _images_in(path: Path, pick: bool = True) -> list[str]:
    """As variables of its folder: the file's name, and after a slash that of each stack if it has several."""
    try:
        registry.read_recording(path, Request(pick=pick))
    except SeveralStacksError as several:
        return [f"{path.name}/{name}" for name in several.candidates]
    except IClassError as error:
        return [path.name] if _hides_images(error) else []
    return [path.name]


def _hides_images(error: IClassError) -> bool:
    """As damage or a missing library may, unlike a file that was read and holds only settings."""
    return isinstance(error, SeveralStacksError | DamagedFileError) or error.__cause__ is not None


def _read_files(paths: Sequence[Path], request: Request, *, is_list: bool) -> Volume:
    series = _series(paths, _FIRST_CONTINUATION if request.by_first_rules else _CONTINUATION)
    numbered = {name: files for name, files in series.items() if len(files) > 1}
    file_name, _, within = (request.variable or "").partition("/")
    if not is_list and (named := [path for path in paths if path.name == file_name]):
        return _read_joined(named, replace(request, variable=within or None))
    if 2 * sum(map(len, numbered.values())) <= len(paths):  # names such as a, b, c
        return _read_joined(paths, request) if is_list else _read_unrelated(paths, request)

    if len(numbered) > 1:
        descriptions = {name: f"{len(files)} files" for name, files in numbered.items()}
        chosen = choose_variable(paths[0].parent, descriptions, request.variable)
        request = replace(request, variable=None)
    else:
        (chosen,) = numbered
    strays = [files[0] for files in series.values() if len(files) == 1]
    if is_list and len(numbered) == 1:
        return _read_joined(paths if strays else numbered[chosen], request)
    volume = _read_joined(numbered[chosen], request)
    if strays and volume.frame_count <= FEW_FRAMES and len(numbered) == 1 and not request.by_first_rules:
        with suppress(InputError):  # the numbered files may be the previews
            if (stack := _read_unrelated(strays, request)).frame_count > FEW_FRAMES:
                volume, strays = stack, numbered[chosen]
    return volume.leaving_out([path.name for path in strays], "not named like the other frames")


def _series(paths: Sequence[Path], continuation: re.Pattern[str]) -> dict[str, list[Path]]:
    series = groupby(filenames.pattern, paths)
    for name in [name for name, files in series.items() if len(files) == 1]:
        # "run.tif" starts the series that "run_1.tif" continues.
        longer = (other for other in series if other.startswith(name))
        continued = next((other for other in longer if continuation.fullmatch(other, len(name))), None)
        if continued and len(series[name]) == 1:
            series[continued] = series.pop(name) + series[continued]
    return series


def _read_unrelated(paths: Sequence[Path], request: Request) -> Volume:
    """Single frames in a folder belong together whatever their names; whole stacks do not."""
    try:
        parts, notes = _read_parts(paths, request)
    except SeveralStacksError as error:
        if len(paths) == 1:
            raise
        names = [name for path in paths for name in _images_in(path, request.pick)]
        message = f"{paths[0].parent} holds several stacks: set variable to one of {brief_list(names, 12)}."
        raise SeveralStacksError(message, names) from error
    stacks = {path: part for path, part in parts.items() if not part.is_one_frame}
    if len(stacks) > 1:
        sizes = {path.name: shape_text(part.shape) for path, part in stacks.items()}
        choose_variable(paths[0].parent, sizes, None)
    images = [path.name for path in parts if stacks and path not in stacks]
    return _join(stacks or parts, request).noting(*notes).leaving_out(images, "single images beside a stack")


def _read_joined(paths: Sequence[Path], request: Request) -> Volume:
    parts, notes = _read_parts(paths, request)
    return _join(parts, request).noting(*notes)


def _read_parts(paths: Sequence[Path], request: Request) -> tuple[dict[Path, Volume], list[str]]:
    """Each file's volume, and notes. A multi-file OME set comes whole with the first of its files."""
    parts: dict[Path, Volume] = {}
    lost, errors = [], []
    seen: set[Path] = set()
    for path in paths:
        if path not in seen:
            try:
                parts[path] = volume = registry.read_recording(path, replace(request, whole_set=True))
            except DamagedFileError as error:
                lost.append(path)
                errors.append(error)
                continue
            for covered in seen.intersection(volume.files):
                parts.pop(covered, None)
            seen.update(volume.files)

    while len(parts) > 1 and not _decodes(parts[last := next(reversed(parts))]):
        lost.append(last)
        del parts[last]
    if not parts:
        raise errors[0]
    note = (
        f"Left out, as they are empty, cut short or damaged: {brief_list([path.name for path in lost], 20)}."
    )
    return parts, [note] * bool(lost)


def _decodes(volume: Volume) -> bool:
    """A crash may leave the last files with sound headers, and no pixels behind them."""
    try:
        if volume.is_one_frame and (plane := volume.planes.flat[0]):
            plane.read()
    except DamagedFileError:
        return False
    return True


def _join(parts: dict[Path, Volume], request: Request) -> Volume:
    if not request.by_first_rules:
        parts = dict(zip(parts, oriented(list(parts.values()), request.axes), strict=True))
    return grey_if_colourless(join_numbered(parts))
