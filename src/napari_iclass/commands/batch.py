"""Reconstruct many stacks, or every position, channel and plane of one."""

import argparse
from collections import Counter
from typing import TYPE_CHECKING

from napari_iclass.commands.support import options
from napari_iclass.commands.support.terminal import ProgressBar, complain, say

if TYPE_CHECKING:
    from napari_iclass.batch import Outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    stacks = "Stack files, folders of stack files, or folders that each hold one stack's single frames."
    options.add_path(parser, "stack", "STACK", stacks, nargs="+")
    options.add_output(parser, "DIR", "Gets a folder for each stack.", required=True)
    parser.add_argument(
        "--film", choices=("tif", "zarr"), help="Also write every frame restored, as film.tif or film.zarr."
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="A Dask cluster, such as tcp://host:8786.")
    options.add_selection(parser, "choosing the frames (every index is run along axes that are not selected)")
    options.add_display(parser)
    options.add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    from napari_iclass.batch import SUMMARY_FILE, latest_summary, run_batch

    settings, sigma, reweighting = options.wanted(arguments)
    with ProgressBar() as bar:
        outcomes = run_batch(
            options.expand(arguments.stack),
            arguments.output,
            settings,
            sigma=sigma,
            reweighting=reweighting,
            select=options.selected(arguments),
            frame_axis=arguments.frame_axis,
            variable=arguments.variable,
            overwrite=arguments.overwrite,
            film=arguments.film,
            scheduler=arguments.scheduler,
            progress=lambda stage, done, total: bar("Stacks", done, total, stage),
            on_outcome=_tell,
        )
    count = Counter(outcome.status for outcome in outcomes)
    reliable = sum(bool(outcome.reliable) for outcome in outcomes)
    if (table := latest_summary(arguments.output)).name != SUMMARY_FILE:
        complain(f"{SUMMARY_FILE} is out of date: it could not be replaced, as when it is open in Excel.")
    say(
        f"{count['done']} done, {count['skipped']} skipped, {count['failed']} failed; {reliable} of "
        f"{len(outcomes) - count['not run']} reliable. The table is {table}"
    )
    return 1 if count["failed"] else 0


def _tell(outcome: "Outcome") -> None:
    tell = say if outcome.has_result else complain
    tell(f"{outcome.status:8}{outcome.folder.name}: {outcome.message}")
    for warning in outcome.warnings:
        tell(f"{'':8}Warning: {warning}")
