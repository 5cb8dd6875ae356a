"""Options that several commands share. The flags for `Settings` are made from its fields."""

import argparse
import glob
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from napari_iclass.errors import SettingsError

if TYPE_CHECKING:
    from napari_iclass.core.imaging.reweighting import Reweighting
    from napari_iclass.io.settings_file import SavedSettings

METAVARS: dict[str, str | tuple[str, ...]] = {
    "iterations": "N",
    "frame_step": "N",
    "tolerance": "RADIANS",
    "frame_range": ("FIRST", "STOP"),
    "crop": ("TOP", "BOTTOM", "LEFT", "RIGHT"),
    "low_pass": "SHARE",
    "taper": "SHARE",
    "svd": ("FIRST", "STOP"),
    "tile": "PIXELS",
    "tile_overlap": "SHARE",
    "memory_limit": "SIZE",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def number(text: str) -> Any:
    """Other text passes through, for the model to accept or to refuse with the allowed range."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.strip().lower()


def number_or_none(text: str) -> Any:
    return None if text.lower() in ("none", "auto") else number(text)


def path(text: str) -> Path:
    from napari_iclass.io.series.filenames import absolute

    if not text:  # as from an unset shell variable, which must not mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    try:
        return absolute(text)
    except RuntimeError:  # ~name with no such user
        raise argparse.ArgumentTypeError(f"{text} starts with an unknown home folder") from None


def expand(paths: Sequence[Path]) -> list[Path]:
    """Windows leaves wildcards to the program."""
    expanded = []
    for each in paths:
        is_pattern = not os.path.lexists(each) and any(sign in str(each) for sign in "*?")
        matches = glob.glob(str(each).replace("[", "[[]")) if is_pattern else []  # noqa: PTH207
        expanded += sorted(map(Path, matches)) or [each]
    return expanded


def add_path(parser: argparse._ActionsContainer, name: str, metavar: str, text: str, **more: Any) -> None:
    parser.add_argument(name, type=path, metavar=metavar, help=text, **more)


def add_result(parser: argparse.ArgumentParser) -> None:
    add_path(parser, "result", "RESULT", "A result's folder or result.json.")


def add_output(parser: argparse.ArgumentParser, metavar: str, text: str, *, required: bool = False) -> None:
    """With --overwrite."""
    parser.add_argument("-o", "--output", type=path, metavar=metavar, help=text, required=required)
    parser.add_argument(
        "--overwrite", action="store_true", help="Replace earlier output of napari-iclass, but no other file."
    )


def add_selection(parser: argparse.ArgumentParser, title: str = "choosing the frames") -> None:
    add = parser.add_argument_group(title).add_argument
    select = "An index, from 0, along an extra axis, as in C=1 or C=1,Z=4."
    add("--select", action="extend", default=[], type=_indices, metavar="AXIS=INDEX", help=select)
    axis = "The axis that counts the frames: a letter, or in an unlabelled array its place, such as 2."
    add("--frame-axis", metavar="AXIS", help=axis)
    variable = "One of several stacks, such as a MATLAB variable or an HDF5 dataset."
    add("--variable", metavar="NAME", help=variable)


def selected(arguments: argparse.Namespace) -> dict[str, int]:
    from napari_iclass.io.axes import axis_letter

    chosen: dict[str, int] = {}
    for axis, index in arguments.select:
        if chosen.setdefault(axis_letter(axis), index) != index:
            raise SettingsError(f"--select gives axis {axis} twice. Give one index; batch runs them all.")
    return chosen


def add_display(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the image", argument_default=argparse.SUPPRESS).add_argument
    sigma = "From 1e-5 to 10, or auto. A small value removes more haze and shows more noise."
    add("--sigma", type=number_or_none, help=sigma)
    reweightings = ("auto", "restored", "balanced", "image", "frames")
    add("--reweighting", type=number, choices=reweightings, help="How the haze is removed.")


def display(
    arguments: argparse.Namespace, sigma: float | None = None, reweighting: "Reweighting | None" = None
) -> "tuple[float | None, Reweighting | None]":
    """The flags, over a recorded σ and reweighting. A σ only suits the reweighting that it was set for."""
    from napari_iclass.core.imaging.reweighting import check_display

    asked: Any = getattr(arguments, "reweighting", reweighting)
    asked = None if asked == "auto" else asked
    sigma = getattr(arguments, "sigma", sigma if reweighting in (None, asked) else None)
    check_display(sigma, asked)
    return sigma, asked


def add_settings(parser: argparse.ArgumentParser, only: Collection[str] | None = None) -> None:
    from napari_iclass.core.settings import Settings

    group = parser.add_argument_group("settings")
    add_path(group, "--settings", "FILE", "Start from a settings file or a result.json. Other flags win.")
    for name, field in Settings.model_fields.items():
        if only is not None and name not in only:
            continue
        metavar, text = METAVARS.get(name), (field.description or "").replace("%", "%%")
        if get_origin(field.annotation) is Literal:
            metavar = "{" + ",".join(get_args(field.annotation)) + "}"
        add = partial(group.add_argument, dest=name, default=argparse.SUPPRESS, help=text)
        if field.annotation in (bool, bool | None):
            add(flag(name), action=argparse.BooleanOptionalAction)
        elif isinstance(metavar, tuple):
            add(flag(name), type=number, nargs=len(metavar), metavar=metavar)
            undo = f"Undo a {flag(name)} from --settings."
            add(flag(f"no_{name}"), action="store_const", const=None, help=undo)
        elif field.default is None:
            add(flag(name), type=number_or_none, metavar=metavar)
        else:
            add(flag(name), type=number, metavar=metavar, help=f"{text} Default: {field.default}.")


def wanted(arguments: argparse.Namespace) -> "SavedSettings":
    """The defaults, then the `--settings` file, then the flags."""
    from napari_iclass.core.settings import Settings
    from napari_iclass.io.settings_file import SavedSettings, load_settings

    base = load_settings(arguments.settings) if arguments.settings else SavedSettings(Settings())
    changes = {name: value for name, value in vars(arguments).items() if name in Settings.model_fields}
    settings = base.settings.replace(**changes)
    if settings.model is not base.settings.model:  # the recorded σ was for another kind of image
        return SavedSettings(settings, *display(arguments))
    return SavedSettings(settings, *display(arguments, base.sigma, base.reweighting))


def _indices(text: str) -> list[tuple[str, int]]:
    try:
        pairs = [part.split("=") for part in text.split(",")]
        return [(axis.strip(), int(index)) for axis, index in pairs]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like C=1 or C=1,Z=4") from None
