"""From what a user lists to the separate stacks in it."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_iclass.backends.threads import Progress
from napari_iclass.batch.folders import Member, Unread, is_bystander, members
from napari_iclass.errors import IClassError
from napari_iclass.io.files import SourceFile
from napari_iclass.io.series import filenames
from napari_iclass.io.stack import Dataset, Source, Stack, StackSource
from napari_iclass.io.volume import SeveralStacksError


@dataclass(frozen=True)
class Found:
    """One stack, or the reason why a source gave none."""

    name: str
    source: StackSource
    state: str = ""  # of its files
    error: str | None = None
    is_aside: bool = False  # lies among the stacks and is none itself, which is no failure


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
            if isinstance(source, Unread):
                found.append(
                    Found(source.name, StackSource((source.path,)), "", source.reason, source.is_aside)
                )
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
        elif len(sources) == 1 or not is_bystander(filenames.absolute(source), output):
            yield from members(filenames.absolute(source), output)
