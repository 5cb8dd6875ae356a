"""Write a simulated stack: an object under speckled light, seen through a scatterer."""

import argparse
import dataclasses
import inspect
import os
import re
from functools import partial
from typing import Any

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import ProgressBar, say
from napari_iclass.errors import InputError, SettingsError

DEFAULT_FILE = "simulated.tif"
EXTRAS = {
    "truth": "the true object",
    "film": "the true object in each frame",
    "psf": "the scattered PSF",
    "reference": "the same stack without the scatterer",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    from napari_iclass.simulation import TARGETS, Scene
    from napari_iclass.simulation.scene import FRAME_LISTS

    options.add_path(parser, "file", "TIFF", f"Default: {DEFAULT_FILE}.", nargs="?")
    options.add_output(parser, "TIFF", "Another way to name it.")
    for name, content in EXTRAS.items():
        options.add_path(parser, f"--{name}", "TIFF", f"Also write {content}.")
    parser.add_argument("--pixel-size", type=float, metavar="MICRONS", help="Calibrate the files.")

    group = parser.add_argument_group("the scene (lengths are in pixels)")
    group.add_argument("--size", type=int, metavar="N", help="Square frames: short for --shape N N.")
    documented = re.findall(r"^ +(\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(Scene) or "", re.MULTILINE)
    descriptions = dict(documented) | {"target": f"{', '.join(TARGETS)}, or an image file."}
    special: dict[str, dict[str, Any]] = {
        "target": {"metavar": "NAME"},
        "deep_target": {"metavar": "NAME"},
        "depths": {"type": float, "nargs": "+", "metavar": "RADIANS"},
        "shape": {"type": int, "nargs": 2, "metavar": ("ROWS", "COLUMNS")},
        **{name: {"type": int, "nargs": "+", "metavar": "INDEX"} for name in FRAME_LISTS},
    }
    for field in dataclasses.fields(Scene):
        text = descriptions.get(field.name, "").replace("%", "%%")
        how = special.get(field.name, {"type": options.number_or_none, "metavar": "N"})
        if isinstance(field.default, bool):
            how = {"action": "store_true"}
        elif field.default:
            text += f" Default: {field.default}."
        group.add_argument(options.flag(field.name), default=argparse.SUPPRESS, help=text, **how)


def run(arguments: argparse.Namespace) -> int:
    from napari_iclass.core.calibration import Calibration
    from napari_iclass.io.saving.images import check_image, save_tiff
    from napari_iclass.simulation import simulate

    scene, size = _scene(arguments), arguments.pixel_size
    if size is not None and not 1e-6 <= size <= 1e6:
        raise SettingsError(f"--pixel-size cannot be {size:g}: it must be from 1e-6 to 1e6 µm.")
    if arguments.file and arguments.output:
        raise SettingsError("The stack is named twice. Give either TIFF or --output.")
    paths = {"frames": arguments.file or arguments.output or options.path(DEFAULT_FILE)}
    paths |= {name: getattr(arguments, name) for name in EXTRAS if getattr(arguments, name)}
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise SettingsError("Two outputs have the same name. Give each a file of its own.")
    for path in paths.values():
        check_image(path, "TIFF", overwrite=arguments.overwrite)

    calibration = Calibration() if size is None else Calibration((size, size), "µm")
    with ProgressBar() as bar:
        record = partial(simulate, on_frame=lambda index: bar("Simulating", index + 1, scene.frames))
        simulation = record(scene)
        for name, path in paths.items():
            is_clear = name == "reference"
            pixels = record(scene.without_scatterer()).frames if is_clear else getattr(simulation, name)
            save_tiff(path, pixels, calibration, overwrite=arguments.overwrite, progress=bar)
            frames = f"{scene.frames} simulated frames of {scene.shape[0]}×{scene.shape[1]} pixels"
            say(f"Wrote {path}: {EXTRAS.get(name, frames)}.")
    return 0


def _scene(arguments: argparse.Namespace) -> Any:
    from napari_iclass.io.stack import open_dataset
    from napari_iclass.simulation import TARGETS, Scene

    names = {field.name for field in dataclasses.fields(Scene)}
    fields = {name: value for name, value in vars(arguments).items() if name in names}
    if arguments.size is not None:
        if "shape" in fields:
            raise SettingsError("The frames' size is given twice. Give either --size or --shape.")
        fields["shape"] = (arguments.size, arguments.size)
    if (target := fields.get("target")) and target not in TARGETS:
        if not os.path.lexists(target):
            known = ", ".join(TARGETS)
            raise SettingsError(f"There is no target or file {target!r}. Use {known} or an image.")
        dataset = open_dataset(target)
        if dataset.frame_axis is not None:
            raise InputError(f"{target} holds several images. Give one grey image as the target.")
        fields["target"] = dataset.sample_frame()
    return Scene(**fields)
