"""From what a user lists to the separate stacks in it, each with a folder name of its own."""

import hashlib
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from toolz import groupby

from napari_iclass.backends.threads import Progress
from napari_iclass.errors import IClassError
from napari_iclass.io.files import SourceFile, reading
from napari_iclass.io.formats import registry
from napari_iclass.io.saving.results import is_result
from napari_iclass.io.series import filenames
from napari_iclass.io.stack import Dataset, Source, Stack, StackSource
from napari_iclass.io.text import printable
from napari_iclass.io.volume import FEW_FRAMES, Request, SeveralStacksError

SAMPLE = 5  # files of a series that are opened to tell frames from stacks
SMALLEST_RECORDING = 4096  # bytes: two frames of 32×32 pixels at 16 bits
MAX_BYTES = 200
_FORBIDDEN = re.compile(r'[<>:"/\\|?*]')
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


@dataclass(frozen=True)
class Found:
    """One stack, or the reason why a source gave none."""

    name: str
    source: StackSource
    state: str = ""  # of its files
    error: str | None = None
    is_aside: bool = False  # lies among the stacks and is none itself, which is no failure


Member = tuple[Path, ...] | Found  # the files of a source, or what cannot be one


def state_of(dataset: Dataset) -> str:
    """A digest that changes when the files do, but not when they move together."""
    files = [(f.path.name, f.size, f.modified, f.checksum) for f in map(SourceFile.at, dataset.files)]
    return hashlib.sha256(ascii(files).encode()).hexdigest()


@dataclass
class Finder:
    """Every index along an extra axis is a stack of its own, unless `select` fixes it."""

    select: Mapping[str, int]
    frame_axis: str | None
    variable: str | None
    _covered: set[Path] = field(default_factory=set)

    def find(self, sources: Sequence[Source | Stack], output: Path, progress: Progress) -> list[Found]:
        listed = list(_expanded(sources, output))
        found: list[Found] = []
        for index, source in enumerate(listed):
            progress("Opening", index, len(listed))
            if isinstance(source, Found):
                found.append(source)
            elif isinstance(source, StackSource):
                found += self._in(source, pick=True)  # a stack that is open already
            elif not self._covered.issuperset(source):  # any file of an OME set brings the whole set
                found += self._in(StackSource(source, dict(self.select), self.frame_axis, self.variable))
        found = [each for each in found if not (each.is_aside and each.source.paths[0] in self._covered)]
        return list({repr(each.source): each for each in found}.values())

    def _in(self, asked: StackSource, *, pick: bool = False) -> list[Found]:
        try:
            dataset = asked.dataset(pick=pick or asked.variable is not None)
            found = list(_stacks(dataset, asked))
            self._covered.update(dataset.files)
            return found
        except IClassError as error:
            if isinstance(error, SeveralStacksError) and asked.variable is None:
                return [each for name in error.candidates for each in self._in(replace(asked, variable=name))]
            name = filenames.bare_name(asked.paths[0]) + (f" {asked.variable}" if asked.variable else "")
            return [Found(name, StackSource(asked.paths, variable=asked.variable), error=str(error))]


def _stacks(dataset: Dataset, asked: StackSource) -> Iterator[Found]:
    fixed = {dataset.axis(axis): index for axis, index in asked.select.items()}
    selections = {repr(each | fixed): each | fixed for each in dataset.selections(asked.frame_axis)}
    state = state_of(dataset)
    for selection in selections.values():
        try:
            source, problem = dataset.stack(selection, asked.frame_axis).source, None
        except IClassError as error:
            source, problem = replace(asked, paths=dataset.paths, select=selection), str(error)
        name = dataset.name + "".join(f"_{axis}{index}" for axis, index in source.select.items())
        yield Found(name, source, state, problem)


def _expanded(sources: Sequence[Source | Stack], output: Path) -> Iterator[StackSource | Member]:
    for source in sources:
        if isinstance(source, Stack):
            yield source.source
        elif not isinstance(source, str | os.PathLike):
            if paths := tuple(map(filenames.absolute, source)):
                yield paths
        elif len(sources) == 1 or not _is_bystander(filenames.absolute(source), output):
            yield from _members(filenames.absolute(source), output)


def _unread(path: Path, reason: str, is_aside: bool = True) -> Found:
    """Named unlike any stack beside it, whose result's folder must not change."""
    name = f"{path.name}/" if path.is_dir() else path.name
    return Found(name, StackSource((path,)), error=reason, is_aside=is_aside)


def _is_bystander(path: Path, output: Path) -> bool:
    """What a shell's * brings along with the stacks."""
    is_ours = is_result(path) or (path == output and path.is_dir() and not registry.can_open(path))
    return os.path.lexists(path) and (filenames.is_hidden(path) or filenames.is_metadata(path) or is_ours)


def _members(path: Path, output: Path) -> list[Member]:
    """A folder of single frames is one stack; in a folder of stacks, each file is."""
    with suppress(IClassError), reading(path):  # opening it as a stack names the fault
        if path.is_dir() and not registry.marker_in(path):
            return list(_in_folder(path, output)) or [(path,)]
    return [(path,)]


def _in_folder(folder: Path, output: Path) -> Iterator[Member]:
    """Whatever might be a recording is either run or named."""
    visible = [file for file in filenames.visible_files(folder) if not filenames.is_metadata(file)]
    series = groupby(filenames.kind, visible)
    known = [(files, _holds_stacks(files)) for files in series.values() if registry.format_of(files[0])]
    frames = [files for files, holds_stacks in known if holds_stacks is False]
    sub_folders = _sub_folders(folder, output)
    stacks = [path for path in sub_folders if registry.marker_in(path)]
    # Beside many frames, a file that does not open is taken for metadata, and opening the folder says so.
    are_few = sum(map(len, frames)) <= FEW_FRAMES
    if frames and not stacks and not any(holds or (holds is None and are_few) for _, holds in known):
        yield (folder,)
    else:
        others = [file for files, holds_stacks in known if holds_stacks is not False for file in files]
        yield from ((path,) for path in filenames.natural_order(stacks + others))
        for files in frames:
            if len(files) > FEW_FRAMES:
                yield tuple(files)
            else:
                yield from (_unread(file, f"{file} is a single image, not a stack.") for file in files)

    stems = {file.stem for files, _ in known for file in files}
    for first, *rest in (files for files in series.values() if not registry.format_of(files[0])):
        is_sidecar = first.stem in stems or not first.is_file() or first.stat().st_size < SMALLEST_RECORDING
        more = f" The same goes for {len(rest)} more of its series." * bool(rest)
        yield _unread(first, registry.unknown_format(first) + more, is_sidecar and bool(known))
    for path in sub_folders:
        if path not in stacks:
            yield _unread(path, f"{path} is a sub-folder, and those are not searched: list it to run it.")


def _sub_folders(folder: Path, output: Path) -> list[Path]:
    """Those that hold images, and are not ours."""
    found = []
    for path in filenames.natural_order(each for each in folder.iterdir() if each.is_dir()):
        with suppress(IClassError):
            found += [path] if not _is_bystander(path, output) and registry.can_open(path) else []
    return found


def _holds_stacks(series: list[Path]) -> bool | None:
    """Whether a sample of the files are stacks and not single frames. None if none opens."""
    votes = []
    for file in series[:: 1 + len(series) // SAMPLE]:
        try:
            votes.append(not registry.read_recording(file, Request()).is_one_frame)
        except SeveralStacksError:
            votes.append(True)
        except IClassError:
            continue
    return 2 * sum(votes) >= len(votes) if votes else None


def folder_names(stacks: Sequence[tuple[str, Path]], reserved: Collection[str] = ()) -> list[str]:
    """For (name, path) pairs. Namesakes are told apart by their folders, else by suffix, else by number."""
    names = [_safe(name) for name, _ in stacks]
    for group in _clashes(names):
        parents = [stacks[index][1].parent.parts for index in group]
        shared = len(os.path.commonprefix(parents))  # noqa: RUF071 (these are tuples of whole names)
        for index, parts in zip(group, parents, strict=True):
            names[index] = _safe("_".join((*parts[shared:], names[index])))
    for group in _clashes(names):
        for index in group:
            names[index] = _safe(names[index] + stacks[index][1].suffix.replace(".", "_"))

    taken = set(map(_key, reserved))
    for index, name in enumerate(names):
        number = 1
        while _key(names[index]) in taken:
            number += 1
            names[index] = f"{name}_{number}"
        taken.add(_key(names[index]))
    return names


def _safe(name: str) -> str:
    """A long name keeps its end, where the numbers are."""
    name = _FORBIDDEN.sub("_", printable(name)).encode()[-MAX_BYTES:].decode(errors="ignore").strip(". ")
    return f"_{name}" if _WINDOWS_DEVICE.match(name) else name or "stack"


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _clashes(names: Sequence[str]) -> list[list[int]]:
    groups = groupby(lambda index: _key(names[index]), range(len(names)))
    return [group for group in groups.values() if len(group) > 1]
