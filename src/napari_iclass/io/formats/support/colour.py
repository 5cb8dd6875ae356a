"""Grey images that were saved as RGB, and images that were saved with a palette."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_iclass.errors import InputError
from napari_iclass.io.planes import Plane, Recipe, SamplePlane
from napari_iclass.io.volume import Volume

# In a palette that is a colour scale, neighbouring entries differ by less than this share of the difference
# between any two. A plain ramp of 256 gives 0.01, and a shuffled one gives 1.
_ORDERED = 0.1


def _grey(samples: tuple[Plane, ...]) -> np.ndarray | None:
    """The one image that the samples repeat, if they do. A fourth sample may be a constant alpha."""
    shared = [sample for sample in samples if isinstance(sample, SamplePlane)]
    if len(shared) == len(samples) and all(sample.page is shared[0].page for sample in shared):
        page = shared[0].page.read()
        red, *others = (page[sample.key] for sample in shared)
    else:
        red, *others = (sample.read() for sample in samples)
    if len(others) == 3 and others[2].min() == others[2].max():
        others.pop()
    return red if all(np.array_equal(red, other, equal_nan=True) for other in others) else None


def _checked_grey(samples: tuple[Plane, ...], path: Path) -> np.ndarray:
    if (grey := _grey(samples)) is None:
        raise InputError(f"{path} mixes grey and colour frames: save one colour as a grey stack.")
    return grey


def grey_if_colourless(volume: Volume) -> Volume:
    """Drop a colour axis that only repeats itself. Three pages decide; the rest are checked when read."""
    if not volume.axes.endswith("S") or volume.planes.shape[-1] not in (3, 4):
        return volume
    rows = [tuple(row) for row in volume.planes.reshape(-1, volume.planes.shape[-1])]
    pages = [row for row in rows if all(row)]
    if not pages or any(_grey(pages[index]) is None for index in {0, len(pages) // 2, len(pages) - 1}):
        return volume
    planes = np.array([Recipe(_checked_grey, row, volume.files[0]) if all(row) else None for row in rows])
    return replace(volume, planes=planes.reshape(volume.planes.shape[:-1]), axes=volume.axes[:-1])


def palette_values(palette: np.ndarray, *, is_display: bool = False) -> np.ndarray | None:
    """What each index stands for: a grey level or a colour. None if the indices are the intensities.

    `palette` is (entry, colour). `is_display` says that the writer uses palettes only to show its data.
    """
    used = np.flatnonzero(palette.any(axis=1))  # unused entries at the end are black
    entries = palette[: used[-1] + 1 if used.size else 0].astype(float)
    if len(entries) < 2:
        return None
    is_grey = not np.ptp(entries, axis=1).any()
    if is_grey and not is_display:
        return palette[:, 0]
    sample = entries[:: 1 + len(entries) // 256]
    is_scale = np.abs(np.diff(entries, axis=0)).mean() <= _ORDERED * np.abs(sample - sample[:, None]).mean()
    return None if is_scale or is_display else palette


def looked_up(indices: Plane, values: np.ndarray) -> np.ndarray:
    return values.take(indices.read(), axis=0, mode="clip")
