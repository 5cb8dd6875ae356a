"""Reconstruct a simulated sample: live in napari or, with no display, into a folder."""

import argparse
from contextlib import suppress
from pathlib import Path

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import INTERRUPTED, say
from napari_iclass.commands.support.window import check_window, has_display, open_window
from napari_iclass.errors import IClassError

DEFAULT_FOLDER = "iclass-demo"
NAME = "Demo: simulated beads"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--headless", action="store_true", help="Open no window, even if there is a display.")
    options.add_output(
        parser, "DIR", f"Open no window, and write the result here. Default: {DEFAULT_FOLDER}."
    )


def run(arguments: argparse.Namespace) -> int:
    if not (arguments.headless or arguments.output):
        if has_display():
            check_window("napari-iclass demo --headless")
            open_window(demo=True)
            return 0
        say("There is no display, so the demo runs without a window.")
    return _run_headless(arguments.output or options.path(DEFAULT_FOLDER), overwrite=arguments.overwrite)


def _run_headless(folder: Path, *, overwrite: bool) -> int:
    from napari_iclass.commands.support.solving import say_comparison, solve_and_save
    from napari_iclass.core.settings import Settings
    from napari_iclass.io.settings_file import SavedSettings
    from napari_iclass.io.stack import Provenance
    from napari_iclass.reference import compare
    from napari_iclass.result import load_result
    from napari_iclass.simulation import Scene, simulate

    origin = Provenance(NAME)
    with suppress(IClassError):  # an earlier demo is the one result that needs no consent to be replaced
        overwrite = overwrite or load_result(folder).origin == origin
    sample = simulate(Scene(frames=40, photons=5000))
    result, stopped = solve_and_save(
        sample.frames, origin, SavedSettings(Settings()), folder, overwrite=overwrite
    )
    if stopped:
        return INTERRUPTED
    say_comparison(compare(result, sample.truth), "the true object")
    return 0
