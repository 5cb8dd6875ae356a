"""Opening what a command line names."""

import argparse
from typing import Any

from napari_iclass.commands.support import options
from napari_iclass.errors import InputError
from napari_iclass.io import documents
from napari_iclass.io.saving.manifest import stack_source
from napari_iclass.io.settings_file import document_path
from napari_iclass.io.stack import Dataset, Stack, open_dataset, open_stack


def chosen_stack(arguments: argparse.Namespace) -> Stack:
    """The stack that is named, or else recorded in `--settings`.

    A recorded selection applies as far as the stack has those axes, and the flags win over it.
    """
    recorded = None
    if arguments.settings:
        path = document_path(arguments.settings)
        recorded = stack_source(documents.read_document(path).get("source"), path.parent)
    paths, select = options.expand(arguments.stack), options.selected(arguments)
    if recorded is None:
        if not paths:
            raise InputError("No stack was given. Name a file, a folder or a list of files.")
        return open_stack(paths, select=select, frame_axis=arguments.frame_axis, variable=arguments.variable)
    is_repeat = tuple(paths) in ((), recorded.paths) and arguments.variable in (None, recorded.variable)
    try:
        if is_repeat and arguments.frame_axis is None:  # the same frames, however they would be read today
            dataset = recorded.dataset()
        else:
            dataset = open_dataset(paths or recorded.paths, variable=arguments.variable or recorded.variable)
    except InputError:
        if arguments.variable or not recorded.variable or is_repeat:
            raise
        dataset = open_dataset(paths)
    frame_axis = arguments.frame_axis
    if frame_axis is None and recorded.frame_axis in {*dataset.axes} - {*select}:
        frame_axis = recorded.frame_axis
    extra_axes = dataset.selections(frame_axis)[0]
    kept = {axis: index for axis, index in recorded.select.items() if axis in extra_axes}
    return dataset.stack(kept | select, frame_axis)


def reference_pixels(dataset: Dataset, select: dict[str, int], frame_axis: str | None = None) -> Any:
    """A single image, or a stack."""
    return dataset.data if dataset.frame_axis is None else dataset.stack(select, frame_axis).frames
