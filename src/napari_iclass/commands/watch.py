"""Reconstruct a recording while it grows, and say when there are enough frames."""

import argparse

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import INTERRUPTED, deferred_interrupt, say
from napari_iclass.errors import InputError, SettingsError

QUIET_SECONDS = 2  # after so long without a frame, what keeps the source from being read is shown


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_path(parser, "source", "SOURCE", "A folder or a file that grows. It need not exist yet.")
    options.add_output(parser, "DIR", "The result's folder.", required=True)
    parser.add_argument("--until-enough", action="store_true", help="End once more frames would gain little.")
    idle = "End once no frame has come for so long. Default: %(default)s."
    parser.add_argument("--idle", type=float, default=60, metavar="SECONDS", help=idle)
    options.add_selection(parser)
    options.add_display(parser)
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    from napari_iclass.commands.support.solving import say_findings
    from napari_iclass.io.following import Follower
    from napari_iclass.io.saving.result_folder import check_folder, rescuing
    from napari_iclass.live import Live, Update

    if not arguments.idle > 0:
        raise SettingsError(f"--idle cannot be {arguments.idle:g}: it must be a number of seconds above 0.")
    settings, sigma, reweighting = options.wanted(arguments)
    source, folder, overwrite = arguments.source, arguments.output, arguments.overwrite
    check_folder(folder, overwrite=overwrite, sources=[source])
    follower = Follower(source, options.selected(arguments), arguments.frame_axis, arguments.variable)
    say(
        f"Watching {source}. Ctrl-C, or {arguments.idle:g} s without a frame, ends this and saves the result."
    )

    told: set[object] = {None, 0}  # problems, and counts of restarts

    def on_update(update: Update) -> None:
        say(f"{update.frames} frames, quality {update.quality:.3f}. {update.message}")
        if arguments.until_enough and update.enough:
            live.close()
            follower.cancel()

    def waiting(seconds: float) -> None:
        if interrupted.is_set():
            say("Stopping, and saving the result of the frames so far. Ctrl-C again abandons it.")
            follower.cancel()
        elif follower.restarts not in told:
            told.add(follower.restarts)
            say("Other frames have taken the place of those that were read. Starting again.")
        elif seconds > QUIET_SECONDS and follower.problem not in told:
            told.add(follower.problem)
            say(f"Waiting: {follower.problem}")

    failures: list[Exception] = []  # raised only once what there is has been saved
    with deferred_interrupt() as interrupted, Live(settings, on_update) as live:
        try:
            live.follow(follower, arguments.idle, waiting)
            failures += [InputError(follower.problem)] if follower.problem else []
        except Exception as error:
            failures.append(error)
        try:
            live.result()
        except Exception as error:
            failures.append(error)
        if arguments.until_enough and live.enough:  # closing it for that is no failure
            failures.clear()
        if (solved := live.last_result) is None:
            raise KeyboardInterrupt if interrupted.is_set() else failures[0]
        if failures:
            cause = str(failures[0]) or type(failures[0]).__name__
            solved.warnings += (f"This is the last update that could be made, and may lack frames: {cause}",)
        solved.chosen = solved.display(sigma, reweighting)
        with rescuing(solved.save, folder.name):
            solved.save(folder, overwrite=overwrite)
    say_findings(solved)
    say(f"Wrote {folder}, from {solved.frames_used} frames: the image is iclass.tif.")
    if failures:
        raise failures[0]
    return INTERRUPTED if interrupted.is_set() else 0
