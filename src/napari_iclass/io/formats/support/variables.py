"""Choosing among the named arrays of a container, in which a stack is one array, or one for each frame."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from toolz import dissoc

from napari_iclass.errors import InputError
from napari_iclass.io.orientation import relabelled
from napari_iclass.io.series import filenames
from napari_iclass.io.series.joining import join_numbered
from napari_iclass.io.volume import FEW_FRAMES, Request, Volume, brief_list, choose_variable, shape_text

# The number of a pyramid's level: "ResolutionLevel 1" in Imaris, "s1" in N5, or a bare "1" in BigDataViewer.
_LEVEL = re.compile(r"(?:(?P<word>level|resolution|scale)[ _]?|(?:^|/)s?)(?P<number>\d+)", re.IGNORECASE)
# Imaris and BigDataViewer keep one (z, y, x) array for each time point.
_TIME_POINT = re.compile(r"/TimePoint \d+/Channel \d+/Data$|^t\d+/s\d+/\d+/cells$")


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]  # as the file's users index it
    volume: Callable[[], Volume]

    @property
    def sides(self) -> list[int]:
        return [size for size in self.shape if size != 1]

    @property
    def is_image(self) -> bool:
        return len(self.sides) >= 2 and min(self.sides) > 0

    @property
    def is_frame(self) -> bool:
        """Grey, or (y, x, colour)."""
        sides = self.sides
        return len(sides) == 2 or (len(sides) == 3 and sides[2] in (3, 4) and sides[1] > 4)

    @property
    def is_recording(self) -> bool:
        """Unlike a single image, or a table such as one 3×3 matrix for each frame."""
        return self.is_image and len(self.sides) > 2 and sorted(self.sides)[-2] > FEW_FRAMES

    @property
    def is_long(self) -> bool:
        """Too long for a colour preview, which is three-dimensional too."""
        return sum(size > FEW_FRAMES for size in self.sides) >= 3

    @property
    def rank(self) -> int:
        """The lower, the plainer a stack."""
        return 4 if len(self.sides) == 2 else (len(self.sides) > 3) + 2 * (not self.is_long)


def chosen_volume(
    path: Path,
    arrays: Mapping[str, Variable],
    request: Request,
    *,
    join_frames: bool = True,
    preferred: Collection[str] = (),
) -> Volume:
    """The one that is named, or else the likeliest, of those `preferred` if any. A note names the rest."""
    name, images = request.variable, {key: each for key, each in arrays.items() if each.is_image}
    if not images:
        raise InputError(f"{path} holds no numeric image variable: save the frames as one 3-D array.")
    if name in images:
        return images[name].volume()
    copies = [key for key in images if not request.by_early_rules and _is_smaller_copy(key, images)]
    images = dissoc(images, *copies)
    images = _with_series(images) if join_frames else images
    if name is None:
        likeliest = _likeliest({key: images[key] for key in preferred if key in images} or images, request)
        offered = [key for key, each in images.items() if key in likeliest or each.is_recording]
        if request.pick and len(likeliest) == 1:
            (name,) = likeliest
    else:
        offered, name = list(images), name.lstrip("/")
    name = choose_variable(path, {key: shape_text(images[key].shape) for key in offered}, name)
    volume = images[name].volume()
    if request.variable is None and (rest := [repr(key) for key in offered if key != name]):
        volume = volume.noting(
            f"{name!r} was opened, but {path.name} also holds {brief_list(rest, limit=12)}: "
            "set variable to open another."
        )
    return volume.leaving_out(copies, "a pyramid's smaller levels", limit=2)


def _likeliest(images: Mapping[str, Variable], request: Request) -> list[str]:
    """The plainest stacks. A lone one yields to a larger movie with channels, beside which it is an aid."""
    best = min(each.rank for each in images.values())
    plainest = [key for key, each in images.items() if each.rank == best]
    if best > 0 or len(plainest) > 1 or request.by_early_rules:
        return plainest
    sizes = {key: math.prod(each.shape) for key, each in images.items() if each.is_long}
    return [max(sizes, key=sizes.__getitem__)]


def _is_smaller_copy(name: str, images: Mapping[str, Variable]) -> bool:
    """Whether it is the level before it, shrunk by whole factors. A bare number may also count stacks."""
    for level in _LEVEL.finditer(name):
        before = str(int(level["number"]) - 1).zfill(len(level["number"]))
        larger = images.get(name[: level.start("number")] + before + name[level.end() :])
        shape = images[name].shape
        if larger and len(larger.shape) == len(shape) and (level["word"] or _is_part(name, larger)):
            sides = [(old, new) for old, new in zip(larger.shape, shape, strict=True) if old != new]
            if len(sides) >= 2 and all(abs(old / max(round(old / new), 2) - new) < 1 for old, new in sides):
                return True
    return False


def _is_part(name: str, image: Variable) -> bool:
    """Whether it may be one time point of a series."""
    return image.is_frame or bool(_TIME_POINT.search(name))


def _with_series(images: dict[str, Variable]) -> dict[str, Variable]:
    """Frames whose names differ only in their numbers become one variable, with a # for each number."""
    series: dict[str, dict[Path, str]] = defaultdict(dict)
    for name, each in images.items():
        if _is_part(name, each):
            as_file = Path(name.replace("/", "|").replace("\\", "|") + ".frame")
            series[filenames.pattern(as_file).replace("|", "/")][as_file] = name
    joined = dict(images)
    for pattern, names in series.items():
        if len(names) > 1:
            frames = {path: joined.pop(names[path]) for path in filenames.natural_order(names)}
            first = next(iter(frames.values()))
            sides = first.sides[:2] if first.is_frame else first.sides
            joined[pattern] = Variable((len(frames), *sides), partial(_joined, frames))
    return joined


def _joined(frames: dict[Path, Variable]) -> Volume:
    parts = {}
    for name, each in frames.items():
        volume = each.volume()
        if len(volume.stored_axes) == 3:
            volume = relabelled(volume, "YXS") if each.is_frame else replace(volume, axes="Z", stored_axes="")
        parts[name] = volume
    return join_numbered(parts, counters_are_axes=True)
