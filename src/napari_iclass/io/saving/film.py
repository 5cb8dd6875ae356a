"""Writing a lazy film, frame by frame and all or nothing, as a calibrated TIFF or OME-Zarr."""

import math
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.backends.threads import Progress
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.errors import ResultExistsError, SaveError
from napari_iclass.io import atomic
from napari_iclass.io.files import SIGNATURE
from napari_iclass.io.saving.images import check_image, save_tiff
from napari_iclass.io.series.filenames import is_litter

FLOAT = np.dtype(np.float32)
OME_UNITS = {"pm": "picometer", "Å": "angstrom", "nm": "nanometer", "µm": "micrometer", "mm": "millimeter"}
OME_UNITS |= {"cm": "centimeter", "m": "meter", "inch": "inch"}


@dataclass(frozen=True)
class LazyFilm:
    """Frames of `frame_shape`, which `make` gives by their position, in any thread."""

    make: Callable[[int], np.ndarray]
    count: int
    frame_shape: Shape
    dtype: np.dtype = FLOAT
    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.count, *self.frame_shape

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, position: int) -> np.ndarray:
        return self.make(position)

    def as_dask(self) -> da.Array:
        """The film is one node of the graph, so it travels to a worker once, and not with each frame."""
        name = f"frames-{os.urandom(8).hex()}"
        graph: dict[Any, Any] = {
            (name, at, 0, 0): (_as_block, f"source-{name}", at) for at in range(self.count)
        }
        chunks = (1,) * self.count, *((side,) for side in self.frame_shape)
        return da.Array(graph | {f"source-{name}": self}, name, chunks, meta=np.empty((0, 0, 0), self.dtype))


def _as_block(film: LazyFilm, position: int) -> np.ndarray:
    return film[position][None]


class TimedFilm(NamedTuple):
    """A film as it is saved: evenly spaced in time, with a black frame for each that was left out."""

    frames: LazyFilm
    calibration: Calibration  # with the interval of these frames
    numbers: range  # of the frames in the recording
    left_out: list[int]  # among those

    @classmethod
    def of(
        cls, film: LazyFilm, calibration: Calibration, chosen: Sequence[int], spoilt: Collection[int] = ()
    ) -> "TimedFilm":
        """`film` holds the `chosen` frames of the stack, but for the `spoilt` ones."""
        asked = calibration.frame_numbers(chosen)
        numbers = range(asked[0], asked[-1] + 1, math.gcd(*np.diff(asked)) or 1)
        used = calibration.frame_numbers(index for index in chosen if index not in spoilt)
        positions = {number: position for position, number in enumerate(used)}

        def make(place: int) -> np.ndarray:
            position = positions.get(numbers[place])
            return np.zeros(film.frame_shape, film.dtype) if position is None else film[position]

        spacing = replace(calibration, interval=calibration.interval and calibration.interval * numbers.step)
        left_out = [number for number in numbers if number not in positions]
        return cls(LazyFilm(make, len(numbers), film.frame_shape), spacing, numbers, left_out)

    @property
    def labels(self) -> list[str]:
        left_out = set(self.left_out)
        return [f"frame {number}" + ", left out" * (number in left_out) for number in self.numbers]


def check_film(path: Path, *, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    """Raise now, before any work, if a film made from `inputs` may not be saved at `path`."""
    if path.suffix.lower() in (".tif", ".tiff"):
        check_image(path, "TIFF", overwrite=overwrite, inputs=inputs)
    elif path.suffix.lower() != ".zarr":
        raise SaveError(f"{path} will be a film. End its name with .tif, or with .zarr for OME-Zarr.")
    else:
        atomic.check_file(path, _is_our_zarr, overwrite=overwrite, inputs=inputs)


def _is_our_zarr(path: Path) -> bool:
    inside = path.iterdir() if path.is_dir() and not path.is_symlink() else ()
    parts = {part.name for part in inside if not is_litter(part)}
    return parts == {"0", "zarr.json"} and SIGNATURE.encode() in (path / "zarr.json").read_bytes()


def remove_films(folder: Path, inputs: Collection[Path]) -> None:
    """The film.tif and film.zarr that napari-iclass wrote there, but no other."""
    for path in (folder / "film.tif", folder / "film.zarr"):
        try:
            check_film(path, overwrite=False, inputs=inputs)
        except ResultExistsError:
            atomic.remove(path)
        except SaveError:
            continue


def write_film(
    film: TimedFilm, path: Path, *, overwrite: bool, progress: Progress, verdict: Verdict | None = None
) -> None:
    """After `check_film`. Only one frame is held at a time."""
    if path.suffix.lower() != ".zarr":
        more = {"progress": progress, "verdict": verdict, "labels": film.labels}
        save_tiff(path, film.frames, film.calibration, overwrite=overwrite, **more)
        return
    with atomic.staging(path) as new:
        _write_zarr(film, new, progress, verdict)
        check_film(path, overwrite=overwrite)  # again, since a long time has passed


def _write_zarr(film: TimedFilm, folder: Path, progress: Progress, verdict: Verdict | None) -> None:
    import zarr  # only here, since it is slow to load

    frames, calibration, numbers, left_out = film
    length = {"unit": OME_UNITS[calibration.unit]} if calibration.unit in OME_UNITS else {}
    time = {"unit": "second"} if calibration.interval else {}  # else it counts the recording's frames
    step = calibration.interval or float(numbers.step)
    placing = [
        {"type": "scale", "scale": [step, *calibration.pixel_size]},
        {"type": "translation", "translation": [step * numbers.start / numbers.step, *calibration.origin]},
    ]
    image = {
        "axes": [
            {"name": "t", "type": "time", **time},
            *({"name": a, "type": "space", **length} for a in "yx"),
        ],
        "datasets": [{"path": "0", "coordinateTransformations": placing}],
        "metadata": {"software": SIGNATURE},
    }
    attributes = {
        "ome": {"version": "0.5", "multiscales": [image]},
        "frames": [*numbers],
        "left_out": left_out,
    }
    group = zarr.create_group(
        folder, attributes=attributes | ({"verdict": verdict.message} if verdict else {})
    )
    # Zarr stores no chunk that equals the fill value: with 0, a black frame would pass for unwritten.
    array = group.create_array(
        "0",
        shape=frames.shape,
        chunks=(1, *frames.frame_shape),
        dtype=frames.dtype,
        fill_value=math.nan,
        dimension_names=list("tyx"),
    )
    for position in range(len(frames)):
        progress("Writing frames", position + 1, len(frames))
        array[position] = frames[position]
