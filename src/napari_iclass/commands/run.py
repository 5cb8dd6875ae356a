"""Reconstruct one stack, and write the images to a folder."""

import argparse

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import INTERRUPTED, say
from napari_iclass.errors import SettingsError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    stack = "A file, a folder or a list of files. By default, the one that --settings records."
    options.add_path(parser, "stack", "STACK", stack, nargs="*")
    options.add_output(parser, "DIR", "The result's folder.", required=True)
    parser.add_argument("--corrected-frames", action="store_true", help="Also write corrected_frames.tif.")
    options.add_path(parser, "--film", "FILM", "Also write every frame restored: a .tif or a .zarr.")
    reference = "An image or stack taken without the scatterer, to compare the result with."
    options.add_path(parser, "--reference", "FILE", reference)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="A Dask cluster that solves the tiles.")
    options.add_selection(parser)
    options.add_display(parser)
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.stack:  # said at once, since the libraries take a second to load
        say(f"Opening {arguments.stack[0].name}{' and others' * (len(arguments.stack) > 1)}")
    from napari_iclass.commands.support.solving import say_comparison, solve_and_save
    from napari_iclass.commands.support.sources import chosen_stack, reference_pixels
    from napari_iclass.core.models.deep.planes import describe_planes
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
