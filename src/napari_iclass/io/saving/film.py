"""Writing a lazy film, frame by frame and all or nothing, as a calibrated TIFF or OME-Zarr."""

import os
import shutil
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.backends.threads import Progress
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.errors import ResultExistsError, SaveError
from napari_iclass.io import atomic
from napari_iclass.io.saving.images import SIGNATURE, check_image, save_tiff

OME_UNITS = {"pm": "picometer", "Å": "angstrom", "nm": "nanometer", "µm": "micrometer", "mm": "millimeter"}
OME_UNITS |= {"cm": "centimeter", "m": "meter", "inch": "inch"}


@dataclass(frozen=True)
class LazyFilm:
    """Float32 frames of `frame_shape`, which `make` gives by their position, in any thread."""

    make: Callable[[int], np.ndarray]
    count: int
    frame_shape: Shape
    dtype, ndim = np.dtype(np.float32), 3

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.count, *self.frame_shape

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, position: int) -> np.ndarray:
        return self.make(position)

    def as_dask(self) -> da.Array:
        return da.map_blocks(
            lambda block_id: self.make(block_id[0])[None],
            chunks=((1,) * self.count, *((side,) for side in self.frame_shape)),
            meta=np.empty((0, 0, 0), np.float32),
            name=f"frames-{os.urandom(8).hex()}",
        )


def check_film(path: Path, *, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    """Raise now, before any work, if a film made from `inputs` may not be saved at `path`."""
    if path.suffix.lower() in (".tif", ".tiff"):
        check_image(path, "TIFF", overwrite=overwrite, inputs=inputs)
    elif path.suffix.lower() != ".zarr":
        raise SaveError(f"{path} will be a film. End its name with .tif, or with .zarr for OME-Zarr.")
    elif any(each.resolve().is_relative_to(path.resolve()) for each in inputs):
        raise SaveError(f"{path} is an input, so it is never overwritten. Choose another name.")
    elif os.path.lexists(path):
        with atomic.writing(path):
            parts = {part.name for part in path.iterdir()} if path.is_dir() and not path.is_symlink() else ()
            if parts != {"0", "zarr.json"} or SIGNATURE.encode() not in (path / "zarr.json").read_bytes():
                raise atomic.not_ours(path)
        if not overwrite:
            raise ResultExistsError(f"{path} already exists. Overwrite it, or choose another name.")


def write_film(
    film: LazyFilm,
    path: Path,
    calibration: Calibration,
    *,
    overwrite: bool,
    progress: Progress,
    verdict: Verdict | None = None,
) -> None:
    """After `check_film`. Only one frame is held at a time."""
    if path.suffix.lower() != ".zarr":
        save_tiff(path, film, calibration, overwrite=overwrite, progress=progress, verdict=verdict)
        return
    new, old = (path.with_name(f".iclass-{os.urandom(6).hex()}.part") for _ in range(2))
    with atomic.writing(path):
        try:
            _write_zarr(film, new, calibration, progress, verdict)
            check_film(path, overwrite=overwrite)  # again, since a long time has passed
            if path.exists():
                path.replace(old)
            new.replace(path)
        finally:
            if old.exists() and not path.exists():
                old.replace(path)
            for folder in (new, old):
                shutil.rmtree(folder, ignore_errors=True)


def _write_zarr(
    film: LazyFilm, folder: Path, calibration: Calibration, progress: Progress, verdict: Verdict | None
) -> None:
    import zarr  # only here, since it is slow to load

    unit = {"unit": OME_UNITS[calibration.unit]} if calibration.unit in OME_UNITS else {}
    placing = [
        {"type": "scale", "scale": [1.0, *calibration.pixel_size]},
        {"type": "translation", "translation": [0.0, *calibration.origin]},
    ]
    image = {
        "axes": [{"name": "t", "type": "time"}, *({"name": name, "type": "space", **unit} for name in "yx")],
        "datasets": [{"path": "0", "coordinateTransformations": placing}],
    }
    attributes = {"ome": {"version": "0.5", "multiscales": [image]}, "software": SIGNATURE}
    if verdict:
        attributes["verdict"] = verdict.message
    array = zarr.create_group(folder, attributes=attributes).create_array(
        "0", shape=film.shape, chunks=(1, *film.frame_shape), dtype=film.dtype, dimension_names=list("tyx")
    )
    for position in range(len(film)):
        progress("Writing frames", position + 1, len(film))
        array[position] = film[position]
