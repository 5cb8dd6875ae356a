"""Turns a plain drop of many single-frame files into one stack.

napari calls the reader once for each dropped file, and never says how many there are. So one or two
images open as themselves, as a reference image should. A third from the same numbered series opens the
whole series in their place, and the rest of the drop adds nothing.
"""

from collections import defaultdict
from pathlib import Path
from time import monotonic

import napari
from napari.utils.notifications import show_info

from napari_iclass.errors import InputError
from napari_iclass.io.formats.registry import can_open
from napari_iclass.io.saving.results import is_result
from napari_iclass.io.series import filenames
from napari_iclass.io.series.filenames import files_named_alike
from napari_iclass.io.stack import Dataset, open_dataset

DATASET_KEY = "iclass_dataset"
FILES_THAT_MEAN_A_STACK = 3
PAUSE_BETWEEN_DROPS = 2.0  # seconds


def is_ours(path: str) -> bool:
    """Whether this plugin's reader takes it."""
    return "://" not in path and (is_result(path) or can_open(filenames.absolute(path)))


class DroppedFiles:
    """Remembers the files of the drop in progress."""

    def __init__(self) -> None:
        self._start_drop()
        self._last_call = 0.0

    def _start_drop(self) -> None:
        self._seen: set[Path] = set()
        self._images: dict[tuple[Path, str], list[Dataset]] = defaultdict(list)
        self._stack_of: dict[Path, Dataset] = {}

    def open(self, path: Path) -> list[Dataset]:
        """What to add for `path`: nothing if a stack of this drop already shows it."""
        if path in self._seen or monotonic() - self._last_call > PAUSE_BETWEEN_DROPS:
            self._start_drop()
        self._seen.add(path)
        try:
            if path.name.startswith("._") or (path in self._stack_of and _is_shown(self._stack_of[path])):
                return []
            return [self._open_new(path)]
        finally:
            self._last_call = monotonic()

    def _open_new(self, path: Path) -> Dataset:
        dataset = open_dataset(path, pick=False)
        images = self._images[path.parent, filenames.pattern(path)]
        images[:] = filter(_is_shown, images)
        if len(dataset.files) == 1 and dataset.axes in ("YX", "SYX"):
            images.append(dataset)
            if len(images) == FILES_THAT_MEAN_A_STACK:
                dataset = _whole_series(path, dataset)
        if len(dataset.files) > 1:
            self._stack_of |= dict.fromkeys(dataset.files, dataset)
            for image in [image for image in images if image.files[0] in self._stack_of]:
                images.remove(image)
                for layer in _layers_of(viewer, image) if (viewer := napari.current_viewer()) else ():
                    viewer.layers.remove(layer)
        return dataset


def _whole_series(path: Path, image: Dataset) -> Dataset:
    try:
        series = open_dataset(files_named_alike(path))
    except InputError as error:
        image.notes += (f"These files were opened one by one. {error}",)
        return image
    show_info(
        f"All {len(series.files)} files of the series were opened as one stack. "
        "To stack only some of them, hold Shift while dropping."
    )
    return series


def _layers_of(viewer: napari.Viewer, dataset: Dataset) -> list[napari.layers.Layer]:
    return [layer for layer in viewer.layers if layer.metadata.get(DATASET_KEY) is dataset]


def _is_shown(dataset: Dataset) -> bool:
    viewer = napari.current_viewer()
    return viewer is None or bool(_layers_of(viewer, dataset))
