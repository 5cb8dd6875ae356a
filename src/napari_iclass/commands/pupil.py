"""Find the wavefront behind a result's PSF, and write the phase that undoes it, for an SLM."""

import argparse

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import ProgressBar, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_result(parser)
    image = "An 8-bit PNG or BMP, written with NAME_twin beside it. Without it, only the fit is reported."
    options.add_output(parser, "IMAGE", image)
    parser.add_argument(
        "--radius",
        type=options.number_or_none,
        help="The pupil's, in cycles per pixel: NA × pixel size / wavelength. By default, from the MTF.",
    )
    add = parser.add_argument_group("the SLM, in its own pixels").add_argument
    add("--slm-size", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help="Default: 1080 1920.")
    add("--centre", type=float, nargs=2, metavar=("Y", "X"), help="The pupil's, from 0. Default: the middle.")
    add("--diameter", type=float, metavar="PIXELS", help="The pupil's. Default: the largest that fits.")
    add("--two-pi", type=float, default=255, metavar="GREY", help="The level of 2π. Default: 255.")
    add("--invert", action="store_true", help="A higher grey is less delay, as is usual.")


def run(arguments: argparse.Namespace) -> int:
    from napari_iclass.errors import InputError
    from napari_iclass.io.saving.slm import DEFAULT_SHAPE, Slm, check_slm_files, save_slm_patterns
    from napari_iclass.result import load_result

    size = arguments.slm_size or DEFAULT_SHAPE
    slm = Slm(size, arguments.centre, arguments.diameter, two_pi=arguments.two_pi, invert=arguments.invert)
    result = load_result(arguments.result)
    if arguments.output:
        check_slm_files(arguments.output, overwrite=arguments.overwrite, inputs=result.origin.paths)
    with ProgressBar() as bar:
        pupil = result.fit_pupil(arguments.radius, bar)
    if not pupil.fitted:
        raise InputError(pupil.message)
    say(pupil.message)
    if arguments.output:
        paths = save_slm_patterns(
            arguments.output, pupil, slm, overwrite=arguments.overwrite, inputs=result.origin.paths
        )
        say("Wrote {} and {}.".format(*paths))
        say(slm.advice("--invert"))
    return 0
