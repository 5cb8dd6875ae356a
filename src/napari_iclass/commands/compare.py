"""Align a saved result to a reference taken without the scatterer, and score it."""

import argparse

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_result(parser)
    options.add_path(parser, "reference", "REFERENCE", "An image or a stack.", nargs="+")
    parser.add_argument(
        "--projection",
        choices=("mean", "std"),
        default="mean",
        help="A reference stack counts as its mean (widefield; the default) or its std (confocal).",
    )
    options.add_output(parser, "TIFF", "Write the aligned image.")
    options.add_selection(parser, "choosing the reference's frames")
    options.add_display(parser)


def run(arguments: argparse.Namespace) -> int:
    from napari_iclass.commands.support.solving import say_comparison
    from napari_iclass.commands.support.sources import reference_pixels
    from napari_iclass.io.saving.images import check_image, save_tiff
    from napari_iclass.io.stack import open_dataset
    from napari_iclass.reference import compare
    from napari_iclass.result import load_result

    result, paths = load_result(arguments.result), options.expand(arguments.reference)
    dataset = open_dataset(paths, variable=arguments.variable)
    if arguments.output:
        check_image(arguments.output, "TIFF", overwrite=arguments.overwrite, inputs=dataset.files)
    reference = reference_pixels(dataset, options.selected(arguments), arguments.frame_axis)
    shown = options.display(arguments, *result.display())
    result.chosen = None  # so that auto means automatic, not as saved
    comparison = compare(result, reference, *shown, projection=arguments.projection)
    say_comparison(comparison)
    if arguments.output:
        aligned = comparison.aligned.astype("float32")
        save_tiff(arguments.output, aligned, result.calibration, overwrite=arguments.overwrite)
        say(f"Wrote {arguments.output}")
    return 0
