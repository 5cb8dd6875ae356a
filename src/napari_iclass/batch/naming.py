"""A folder name for each stack, which is safe and distinct on every file system."""

import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from toolz import groupby

from napari_iclass.io.text import printable

MAX_BYTES = 200
_FORBIDDEN = re.compile(r'[<>:"/\\|?*]')
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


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
