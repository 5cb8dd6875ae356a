"""napari's reader hook: stacks become lazy image layers, and saved results come back."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from napari.utils.notifications import show_warning

from napari_iclass.core.calibration import Calibration
from napari_iclass.errors import IClassError, InputError
from napari_iclass.io.saving.result_folder import FILM_FILE
from napari_iclass.io.saving.results import is_result
from napari_iclass.io.series import filenames
from napari_iclass.io.settings_file import document_path
from napari_iclass.io.stack import Dataset, open_dataset
from napari_iclass.io.volume import SeveralStacksError
from napari_iclass.plugin import pictures
from napari_iclass.plugin.display.outputs import layer_options, placement
from napari_iclass.plugin.inputs.dropped_files import DATASET_KEY, DroppedFiles, is_ours
from napari_iclass.plugin.messages import as_plain_text
from napari_iclass.plugin.pictures import FILM, IMAGE, MAKERS, PHASE_MASK
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets.main import current_widget
from napari_iclass.result import load_result

LayerData: TypeAlias = tuple[Any, ...]
Paths: TypeAlias = str | Sequence[str]

_NO_NEW_LAYER: LayerData = (None,)  # napari's sign for "read, with nothing to add"
_drop = DroppedFiles()


def get_reader(path: Paths | None = None) -> Callable[[Paths], list[LayerData]] | None:
    """The function that reads `path`, or None to leave it to other plugins."""
    if path is None:  # as from the command palette
        if widget := current_widget():
            widget.opener.ask()
        return None
    if isinstance(path, str) and "://" not in path and is_result(path):
        return read_result
    return read_stacks if any(map(is_ours, [path] if isinstance(path, str) else path)) else None


def read_result(path: Paths) -> list[LayerData]:
    """The main layers of a saved result. The widget opens too, for its σ slider."""
    try:
        result = load_result(str(path))
        made = {IMAGE: pictures.intensity(result.image(), result.calibration)}
    except IClassError as error:
        raise InputError(as_plain_text(str(error))) from error
    kinds = [*pictures.featured(result), PHASE_MASK]
    made |= {kind: MAKERS[kind](result) for kind in kinds if kind != FILM}
    if FILM in kinds and (film := document_path(str(path)).with_name(FILM_FILE)).is_file():
        with suppress(IClassError):  # the widget then makes it from the stack's file
            made = {IMAGE: made[IMAGE], FILM: pictures.frames(open_dataset(film).data, result)} | made
    session = Session(result.origin.name or "result")
    session.sigma, session.reweighting = session.shown = result.display()
    result.chosen = None  # the session remembers it, and Auto must find the automatic values
    session.accept(result)
    session.saves = {session.shown: Path(str(path))}
    _open_widget(result.calibration)
    return [(each.data, layer_options(session, kind, each), "image") for kind, each in made.items()]


def read_stacks(path: Paths) -> list[LayerData]:
    """One layer for each stack in a file, a folder or a list of files. A stack opens the widget too."""
    try:
        datasets = _open_all(path)
        layers = [image_layer(dataset) for dataset in datasets]
    except InputError as error:
        raise InputError(as_plain_text(str(error))) from error
    for note in dict.fromkeys(note for dataset in datasets for note in dataset.notes):
        show_warning(as_plain_text(note))
    if stacks := [dataset for dataset in datasets if dataset.frame_axis]:
        _open_widget(stacks[-1].calibration)
    return layers or [_NO_NEW_LAYER]


def _open_widget(calibration: Calibration) -> None:
    if widget := current_widget():
        widget.controller.outputs.share_units(calibration.unit or "pixel")


def _open_all(path: Paths) -> list[Dataset]:
    try:
        if isinstance(path, str) and not (location := filenames.absolute(path)).is_dir():
            return _drop.open(location)
        return [open_dataset(path, pick=False)]
    except SeveralStacksError as several:
        return _open_candidates(path, several.candidates)


def _open_candidates(path: Paths, candidates: Sequence[str]) -> list[Dataset]:
    """A drop cannot name a variable, so all are opened; one bad variable does not hide the others."""
    datasets, errors = [], []
    for variable in candidates:
        try:
            datasets.append(open_dataset(path, variable=variable))
        except IClassError as error:
            errors.append(error)
    if not datasets:
        raise errors[0]
    for failure in errors:
        show_warning(as_plain_text(str(failure)))
    return datasets


def image_layer(dataset: Dataset) -> LayerData:
    options = {
        "name": dataset.name,
        "rgb": False,
        "multiscale": False,
        "contrast_limits": _contrast_limits(dataset.sample_frame()),
        **placement(dataset.calibration, dataset.data.ndim),
        "axis_labels": tuple(dataset.axes),
        "metadata": {DATASET_KEY: dataset},
    }
    return dataset.data, options, "image"


def _contrast_limits(frame: np.ndarray) -> tuple[float, float]:
    values = frame[np.isfinite(frame)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    return low, high if high > low else low + max(abs(low), 1.0)
