"""Axis letters: what they mean, and which one counts the frames."""

from collections.abc import Iterable, Mapping
from typing import Any

AXIS_NAMES = {"T": "time", "I": "frame", "Z": "z", "C": "channel", "R": "position", "S": "colour"}
UNLABELLED = "IQABDEFGHJKLMNOUVW0123456789"  # for axes that a file does not name; a digit is a place in it
_ALIASES = {name: letter for letter, name in AXIS_NAMES.items()}
_ALIASES |= {"p": "R", "color": "S", "height": "Y", "width": "X"}


def unique_axes(axes: str) -> str:
    """Give each unnamed ("Q") or repeated axis a letter of its own."""
    spare = (letter for letter in UNLABELLED if letter == "Q" or letter not in axes)
    return "".join(next(spare) if axis == "Q" or axis in axes[:i] else axis for i, axis in enumerate(axes))


def default_frame_axis(sizes: Mapping[str, int]) -> str | None:
    """Time, else the longest unlabelled axis, else z, else the longest axis."""
    unlabelled = [axis for axis in sizes if axis in UNLABELLED]
    for candidates in (sizes.keys() & {"T"}, unlabelled, sizes.keys() & {"Z"}, sizes):
        if candidates:
            return max(candidates, key=sizes.__getitem__)
    return None


def describe_axes(sizes: Mapping[str, int]) -> str:
    return ", ".join(f"{axis} ({AXIS_NAMES.get(axis, 'other')}, size {n})" for axis, n in sizes.items())


def axis_letter(name: object) -> str:
    """The letter that a user means by "c", "C" or "channel"."""
    return _ALIASES.get(str(name).lower(), str(name).upper())


def letters_of(names: Any, rank: int) -> str | None:
    """The axes of an array that a file names as "tyx" or ["time", "y", "x"]. None without y and x."""
    if isinstance(names, bytes):
        names = names.decode(errors="replace")
    if not isinstance(names, Iterable):
        return None
    letters = [
        axis_letter(name.decode(errors="replace") if isinstance(name, bytes) else name) for name in names
    ]
    axes = "".join(letter if letter in (*AXIS_NAMES, "Y", "X") else "Q" for letter in letters)
    return axes if len(axes) == rank and axes.count("Y") == axes.count("X") == 1 else None
