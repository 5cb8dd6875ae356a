"""Restore new frames with the PSF of a saved result, or with a picture of a bead."""

import argparse
from pathlib import Path
from typing import Any

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import ProgressBar, complain, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_path(parser, "stack", "STACK", "The frames, or a single one.", nargs="+")
    psf = "A result's folder, or a camera's picture of one point behind the scatterer."
    options.add_path(parser, "--psf", "PATH", psf, required=True)
    options.add_output(parser, "FILM", "A .tif or a .zarr.", required=True)
    parser.add_argument("--sigma", type=float, help="Lower is sharper. Default: automatic.")
    dark = "The camera's counts with no light, or a file of dark frames. Default: what restores to black."
    parser.add_argument("--dark", metavar="COUNTS|FILE", help=dark)
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N.")
    options.add_selection(parser)


def run(arguments: argparse.Namespace) -> int:
    from napari_iclass.io.saving.film import TimedFilm, check_film, write_film
    from napari_iclass.io.saving.results import is_result
    from napari_iclass.restoring import prepare
    from napari_iclass.result import load_result

    paths, target = options.expand(arguments.stack), arguments.output
    try:
        dark, dark_files = arguments.dark and float(arguments.dark), []
    except ValueError:
        dark_files = [options.path(arguments.dark)]
        dark = _opened(dark_files, {})
    check_film(target, overwrite=arguments.overwrite, inputs=[*paths, arguments.psf, *dark_files])
    frames = _opened(paths, options.selected(arguments), arguments.frame_axis, arguments.variable)
    psf = load_result(arguments.psf) if is_result(arguments.psf) else _opened([arguments.psf], {})
    film, calibration, doubt, sigma = prepare(frames, psf, arguments.device, arguments.sigma, dark)
    if doubt:
        complain(f"Warning: {doubt}")
    with ProgressBar() as bar:
        timed = TimedFilm.of(film, calibration, range(len(film)))
        write_film(timed, target, overwrite=arguments.overwrite, progress=bar)
    count, height, width = film.shape
    written = f"{count} restored frame{'s' * (count > 1)} of {height}×{width} pixels"
    say(f"Wrote {target}: {written}, at σ {sigma:g}.")
    return 0


def _opened(
    paths: list[Path], select: dict[str, int], frame_axis: str | None = None, variable: str | None = None
) -> Any:
    """A stack, or a single image that carries its calibration as a stack's frames do."""
    from napari_iclass.io.stack import Provenance, open_dataset

    dataset = open_dataset(paths, variable=variable)
    if dataset.frame_axis is not None:
        return dataset.stack(select, frame_axis)
    image = dataset.data.copy()
    image.iclass_origin = Provenance(calibration=dataset.calibration)
    return image
