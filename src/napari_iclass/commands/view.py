"""Open napari with the I-CLASS widget, and a stack if one is named."""

import argparse
from typing import TYPE_CHECKING

from napari_iclass.commands.support import options
from napari_iclass.commands.support.window import check_window, open_window
from napari_iclass.errors import InputError

if TYPE_CHECKING:
    from napari_iclass.io.stack import Dataset, Stack


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_path(parser, "stack", "STACK", "A file, a folder or a list of files.", nargs="*")
    options.add_selection(parser)


def run(arguments: argparse.Namespace) -> int:
    stack = _opened(arguments) if arguments.stack else None
    check_window("napari-iclass run STACK -o DIR")
    open_window(stack)
    return 0


def _opened(arguments: argparse.Namespace) -> "Stack | Dataset":
    from napari_iclass.io.saving.results import is_result
    from napari_iclass.io.stack import StackSource

    paths = options.expand(arguments.stack)
    if len(paths) == 1 and is_result(paths[0]):
        raise InputError(f"{paths[0]} is a saved result. Start napari-iclass, and drop it on the window.")
    source = StackSource(tuple(paths), options.selected(arguments), arguments.frame_axis, arguments.variable)
    dataset = source.dataset()
    is_default = source.frame_axis is None or dataset.axis(source.frame_axis) == dataset.frame_axis
    return dataset if is_default and not source.select else dataset.stack(source.select, source.frame_axis)
