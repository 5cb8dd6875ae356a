"""List and plot a stack's singular values, to choose a range for --svd."""

import argparse

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import ProgressBar, complain, say

RELEVANT_SETTINGS = (
    "method",
    "frame_range",
    "frame_step",
    "align",
    "crop",
    "low_pass",
    "edge",
    "taper",
    "repair",
    "memory_limit",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_path(parser, "stack", "STACK", "A file, a folder or a list of files.", nargs="*")
    options.add_output(parser, "PNG", "Write a plot.")
    options.add_selection(parser)
    options.add_settings(parser, RELEVANT_SETTINGS)


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from napari_iclass.commands.support.sources import chosen_stack
    from napari_iclass.io.saving.images import check_image, save_image
    from napari_iclass.io.saving.plot import draw_singular_values
    from napari_iclass.run import singular_values

    settings, stack = options.wanted(arguments).settings, chosen_stack(arguments)
    if arguments.output:
        check_image(arguments.output, "PNG", overwrite=arguments.overwrite)
    for note in stack.notes:
        complain(f"Note: {note}")
    with ProgressBar() as bar:
        values = singular_values(stack, settings, progress=bar)
    variances = np.cumsum(np.square(values, dtype=np.float64))
    say("component        value  variance so far")
    for index, (value, share) in enumerate(zip(values, variances / variances[-1], strict=True)):
        say(f"{index:9}  {value:11.5g}  {share:15.2%}")
    if arguments.output:
        save_image(arguments.output, draw_singular_values(values), overwrite=arguments.overwrite)
        say(f"Wrote {arguments.output}")
    return 0
