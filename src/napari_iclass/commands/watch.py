"""Reconstruct a recording while it grows, and say when there are enough frames."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import INTERRUPTED, deferred_interrupt, say
from napari_iclass.errors import IClassError, InputError, SettingsError

if TYPE_CHECKING:
    from napari_iclass.io.following import Follower
    from napari_iclass.live import Live, Update

QUIET_SECONDS = 2  # after so long without a frame, what keeps the source from being read is shown


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", type=options.path, metavar="SOURCE", help="A folder, TIFF or Zarr. It need not exist yet."
    )
    parser.add_argument(
        "-o", "--output", required=True, type=options.path, metavar="DIR", help="The result's folder."
    )
    options.add_overwrite(parser)
    parser.add_argument("--until-enough", action="store_true", help="End once more frames would gain little.")
    parser.add_argument(
        "--idle",
        type=float,
        default=60,
        metavar="SECONDS",
        help="End once no frame has come for so long. Default: %(default)s.",
    )
    options.add_selection(parser)
    options.add_display(parser)
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    from napari_iclass.io.following import Follower
    from napari_iclass.io.saving.rescue import rescuing
    from napari_iclass.io.saving.result_folder import check_folder
    from napari_iclass.live import Live

    if not arguments.idle > 0:
        raise SettingsError(f"--idle cannot be {arguments.idle:g}: it must be a number of seconds above 0.")
    settings, sigma, reweighting = options.wanted(arguments)
    source, folder, overwrite = arguments.source, arguments.output, arguments.overwrite
    check_folder(folder, overwrite=overwrite, sources=[source])
    follower = Follower(source, options.selected(arguments), arguments.frame_axis, arguments.variable)
    say(
        f"Watching {source}. Ctrl-C, or {arguments.idle:g} s without a frame, ends this and saves the result."
    )

    best: Update | None = None  # the latest with a result, which is saved even if a later one fails
    has_enough = False

    def on_update(update: "Update") -> None:
        nonlocal best, has_enough
        say(f"{update.frames} frames, quality {update.quality:.3f}. {update.message}")
        best = update if update.result else best
        if arguments.until_enough and update.enough:
            has_enough = True
            live.close()
            follower.cancel()

    with deferred_interrupt() as interrupted, Live(settings, on_update) as live:
        failure = _feed(follower, live, arguments.idle, interrupted.is_set)
        live.close()
        if best is None or best.result is None:
            if interrupted.is_set():
                raise KeyboardInterrupt
            raise failure or InputError(f"{source} gave no frames.")
        result = best.result
        result.chosen = result.display(sigma, reweighting)
        with rescuing(result.save, folder.name):
            result.save(folder, overwrite=overwrite)
    for warning in result.warnings:
        say(f"Warning: {warning}")
    say(f"Wrote {folder}, from {result.frames_used} frames: the image is iclass.tif.")
    if failure and not has_enough:
        raise failure
    return INTERRUPTED if interrupted.is_set() else 0


def _feed(follower: "Follower", live: "Live", idle: float, stopped: Callable[[], bool]) -> IClassError | None:
    """Add every frame, and wait until all are solved. What went wrong is returned, to tell after saving."""
    told: set[str] = set()
    failure = None

    def waiting(seconds: float) -> None:
        if stopped():
            say("Stopping, and saving the result of the frames so far. Ctrl-C again abandons it.")
            follower.cancel()
        elif seconds > QUIET_SECONDS and follower.problem and follower.problem not in told:
            told.add(follower.problem)
            say(f"Waiting: {follower.problem}")

    try:
        for frame in follower.frames(idle, waiting):
            live.origin = follower.origin
            live.add(frame)
    except IClassError as error:
        failure = error
    if follower.problem and not live.count:
        return InputError(f"No frame was read in {idle:g} s. {follower.problem}")
    try:
        live.result()
    except IClassError as error:
        return failure or error
    return failure
