"""What file names say: their order, and which of them form a numbered series."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from napari_iclass.io.files import reading

_METADATA = ".cfg .csv .db .htd .index .ini .json .log .nd .ome .roi .toml .tsv .txt .xml .yaml .yml"
_DOCUMENTS = ".doc .docx .fig .html .ijm .ipynb .m .md .pdf .pptx .py .sh .svg .xls .xlsx"
_METADATA_SUFFIXES = {*_METADATA.split(), *_DOCUMENTS.split()}
_LITTER = {".ds_store", ".localized", ".appledouble", "icon\r", ".directory", "@eadir"}
_LITTER |= {"thumbs.db", "ehthumbs.db", "desktop.ini"}

# MetaXpress ends each name with an identifier that says nothing about order.
_GUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_NUMBER = re.compile(r"([0-9]+)")
_LABEL = re.compile(r"([a-z]+)[-_ ]?$")
_AXIS_OF_LABEL = {
    **dict.fromkeys(("c", "ch", "chan", "channel", "w"), "C"),
    **dict.fromkeys(("p", "pos", "position", "s", "site", "xy"), "R"),
    **dict.fromkeys(("z", "slice"), "Z"),
    **dict.fromkeys(("t", "time", "timepoint"), "T"),
}


def absolute(path: str | os.PathLike[str]) -> Path:
    """Links are kept, since a link's siblings are beside the link."""
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100


def is_hidden(path: Path) -> bool:
    return path.name.startswith(".")


def is_litter(path: Path) -> bool:
    """What macOS, Windows, a Linux desktop or a file server drops into a folder that is looked at."""
    return path.name.lower() in _LITTER or path.name.startswith("._")


def is_metadata(path: Path) -> bool:
    return path.suffix.lower() in _METADATA_SUFFIXES


def bare_name(path: Path) -> str:
    """The name without ".tif", ".ome.tif" or ".zarr.zip"."""
    return re.sub(r"(\.ome)?(\.zarr)?$", "", path.stem, flags=re.IGNORECASE)


def _tokens(path: Path) -> list[str]:
    """Text at even places, digits at odd ones."""
    return _NUMBER.split(_GUID.sub("", bare_name(path)))


def numbers(path: Path) -> list[int]:
    return [int(digits) for digits in _tokens(path)[1::2]]


def pattern(path: Path) -> str:
    """The name with a # for each number, which the files of one series share."""
    return "#".join(_tokens(path)[::2]).casefold()


def kind(path: Path) -> tuple[str, str]:
    """The pattern and the suffix."""
    return pattern(path), path.suffix.lower()


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """2 before 10."""

    def key(tokens: list[str]) -> list[str | int]:
        return [int(token) if place % 2 else token.casefold() for place, token in enumerate(tokens)]

    return sorted(set(paths), key=lambda p: (key(_NUMBER.split(str(p.parent))), key(_tokens(p)), p.name))


def visible_files(folder: Path) -> list[Path]:
    with reading(folder):
        return natural_order(path for path in folder.iterdir() if not is_hidden(path) and not path.is_dir())


def varying_fields(series: Sequence[Path], *, single_frames: bool) -> dict[int, str | None]:
    """Which numbers change along a series, each with the axis that its label names ("ch1", "Pos2")."""
    texts = _tokens(series[0])[::2]
    columns = enumerate(zip(*map(numbers, series), strict=True))
    distinct = {place: count for place, column in columns if (count := len(set(column))) > 1}
    fields = {}
    for place, count in distinct.items():
        label = _LABEL.search(texts[place].casefold())
        # In "img7_z7" the second number only repeats the frame counter.
        is_counter = single_frames and count == len(series) and len(distinct) > 1
        fields[place] = _AXIS_OF_LABEL.get(label[1]) if label and not is_counter else None
    return fields


def common_name(paths: Sequence[Path]) -> str:
    """What the names of a series share before their first difference; else their folder's name."""
    shared = os.path.commonprefix([_tokens(path) for path in paths])  # noqa: RUF071 (of whole tokens)
    return "".join(shared).rstrip(" _-.([@") or paths[0].parent.name


def files_named_alike(path: Path) -> list[Path]:
    """The files beside `path` whose names differ from it only in their numbers, in natural order."""
    return natural_order([path, *(each for each in visible_files(path.parent) if kind(each) == kind(path))])
