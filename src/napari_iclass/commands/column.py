"""Write a column of the virtual reflection matrix, before and after correction."""

import argparse

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_result(parser)
    parser.add_argument("y", type=int, metavar="Y", help="The point source's row in iclass.tif, from 0.")
    parser.add_argument("x", type=int, metavar="X", help="Its column.")
    options.add_output(parser, "TIFF", "Two images: before, after.", required=True)


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from napari_iclass.io.saving.images import check_image, save_tiff
    from napari_iclass.result import load_result

    result = load_result(arguments.result)
    check_image(arguments.output, "TIFF", overwrite=arguments.overwrite, inputs=result.origin.paths)
    images = np.stack(result.column(arguments.y, arguments.x))
    save_tiff(arguments.output, images, result.calibration, overwrite=arguments.overwrite)
    say(f"Wrote {arguments.output}: the first image is before correction, the second after.")
    return 0
