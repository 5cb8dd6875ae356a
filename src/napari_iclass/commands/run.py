"""Reconstruct one stack, and write the images to a folder."""

import argparse

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import INTERRUPTED, say
from napari_iclass.errors import SettingsError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "stack",
        nargs="*",
        type=options.path,
        metavar="STACK",
        help="A file, a folder or a list of files. By default, the one that --settings records.",
    )
    parser.add_argument(
        "-o", "--output", required=True, type=options.path, metavar="DIR", help="The result's folder."
    )
    options.add_overwrite(parser)
    parser.add_argument("--corrected-frames", action="store_true", help="Also write corrected_frames.tif.")
    parser.add_argument(
        "--film",
        type=options.path,
        metavar="FILM",
        help="Also write every frame restored: a .tif or a .zarr.",
    )
    parser.add_argument(
        "--reference",
        type=options.path,
        metavar="FILE",
        help="An image or stack taken without the scatterer, to compare the result with.",
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="A Dask cluster that solves the tiles.")
    options.add_selection(parser)
    options.add_display(parser)
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.stack:  # said at once, since the libraries take a second to load
        say(f"Opening {arguments.stack[0].name}{' and others' * (len(arguments.stack) > 1)}")
    from napari_iclass.commands.support.solving import say_comparison, solve_and_save
    from napari_iclass.commands.support.sources import chosen_stack, reference_pixels
    from napari_iclass.core.models.deep import describe_planes
    from napari_iclass.io.stack import open_dataset, unpack
    from napari_iclass.reference import compare

    wanted = options.wanted(arguments)
    if arguments.scheduler is not None and not wanted.settings.tile:
        raise SettingsError("--scheduler shares out tiles. Add --tile, or use batch to send whole stacks.")
    stack, reference = chosen_stack(arguments), None
    if arguments.reference:
        dataset = open_dataset(arguments.reference)
        shared = {axis: index for axis, index in stack.source.select.items() if axis in dataset.axes}
        shared.pop(dataset.frame_axis or "", None)
        reference = reference_pixels(dataset, shared)
    result, stopped = solve_and_save(
        *unpack(stack),
        wanted,
        arguments.output,
        overwrite=arguments.overwrite,
        corrected_frames=arguments.corrected_frames,
        film=arguments.film,
        scheduler=arguments.scheduler,
    )
    if result.plane_verdicts:
        say(" ".join(describe_planes(result.plane_verdicts, result.depths)))
    if stopped:
        return INTERRUPTED
    if reference is not None:
        say_comparison(compare(result, reference))
    return 0
