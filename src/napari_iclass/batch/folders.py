"""What a folder holds for a batch. Whatever might be a recording is either run or named."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from napari_iclass.errors import IClassError
from napari_iclass.io.files import reading
from napari_iclass.io.formats import registry
from napari_iclass.io.saving.results import is_result
from napari_iclass.io.series import filenames
from napari_iclass.io.volume import FEW_FRAMES, Request, SeveralStacksError

SAMPLE = 5  # files of a series that are opened to tell frames from stacks
SMALLEST_RECORDING = 4096  # bytes: two frames of 32×32 pixels at 16 bits


class Unread(NamedTuple):
    path: Path
    reason: str
    is_aside: bool = True  # as opposed to a recording that cannot be read

    @property
    def name(self) -> str:
        """Unlike that of any stack beside it, whose result's folder must not change."""
        return self.path.name + "/" * self.path.is_dir()


Member = tuple[Path, ...] | Unread


def is_bystander(path: Path, output: Path) -> bool:
    """What a shell's * brings along with the stacks."""
    is_ours = is_result(path) or (path == output and path.is_dir() and not registry.can_open(path))
    return os.path.lexists(path) and (filenames.is_hidden(path) or filenames.is_metadata(path) or is_ours)


def members(path: Path, output: Path) -> list[Member]:
    """A folder of single frames is one stack; in a folder of stacks, each file is."""
    with suppress(IClassError), reading(path):  # opening it as a stack names the fault
        if path.is_dir() and not registry.marker_in(path):
            return list(_members(path, output)) or [(path,)]
    return [(path,)]


def _members(folder: Path, output: Path) -> Iterator[Member]:
    series: dict[tuple[str, str], list[Path]] = defaultdict(list)
    for file in filenames.visible_files(folder):
        if not filenames.is_metadata(file):
            series[filenames.pattern(file), file.suffix.lower()].append(file)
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
                yield from (Unread(file, f"{file} is a single image, not a stack.") for file in files)

    stems = {file.stem for files, _ in known for file in files}
    for first, *rest in (files for files in series.values() if not registry.format_of(files[0])):
        is_sidecar = first.stem in stems or not first.is_file() or first.stat().st_size < SMALLEST_RECORDING
        more = f" The same goes for {len(rest)} more of its series." * bool(rest)
        yield Unread(first, registry.unknown_format(first) + more, is_sidecar and bool(known))
    for path in sub_folders:
        if path not in stacks:
            yield Unread(path, f"{path} is a sub-folder, and those are not searched: list it to run it.")


def _sub_folders(folder: Path, output: Path) -> list[Path]:
    """Those that hold images, and are not ours."""
    found = []
    for path in filenames.natural_order(each for each in folder.iterdir() if each.is_dir()):
        with suppress(IClassError):
            found += [path] if not is_bystander(path, output) and registry.can_open(path) else []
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
