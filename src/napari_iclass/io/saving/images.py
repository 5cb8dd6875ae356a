"""Image files that Fiji opens with their calibration."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

from napari_iclass.backends.base import Shape
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.errors import SaveError
from napari_iclass.io import atomic
from napari_iclass.io.files import SIGNATURE

_SUFFIXES = {"TIFF": (".tif", ".tiff"), "PNG": (".png",), "PNG or BMP": (".png", ".bmp")}
# A BMP has no place for text, so ours are known by an odd resolution. Earlier ones bear a mark instead.
BMP_PIXELS_PER_METRE, EARLIER_BMP_MARK = 3803, b"iCLS"
_OME_SYMBOLS = {unit: unit for unit in ("pm", "Å", "nm", "µm", "mm", "cm", "m")} | {
    "inch": "in",
    None: "pixel",
}
_PLAIN_TIFF_BYTES = 2**32 - 2**26  # beyond this ImageJ keeps one page header for all frames


def write_tiff(
    handle: BinaryIO,
    pixels: Any,
    calibration: Calibration,
    progress: Progress = ignore_progress,
    verdict: Verdict | None = None,
    labels: Sequence[str] = (),
    axis: str = "T",
    ome: bool = False,
) -> None:
    """An image, or a stack that is read frame by frame and so may be lazy, for ImageJ or as OME-TIFF.

    A stack with `labels` for its frames along time is a film, which keeps the calibration's interval.
    """
    (dy, dx), (y, x) = calibration.pixel_size, calibration.origin
    metadata: dict[str, Any] = {"axes": (axis + "YX")[-pixels.ndim :]}
    interval = calibration.interval if labels and axis == "T" else None
    if ome:
        metadata["Description"] = "\n".join([verdict.message if verdict else "", *labels])
        if unit := _OME_SYMBOLS.get(calibration.unit):
            metadata |= {"PhysicalSizeY": abs(dy), "PhysicalSizeYUnit": unit}
            metadata |= {"PhysicalSizeX": abs(dx), "PhysicalSizeXUnit": unit}
            position = {"PositionY": y, "PositionYUnit": unit, "PositionX": x, "PositionXUnit": unit}
            metadata["Plane"] = [position] * math.prod(pixels.shape[:-2])
        if interval:
            metadata |= {"TimeIncrement": interval, "TimeIncrementUnit": "s"}
    else:
        metadata["unit"] = _imagej_unit(calibration.unit)
        if y or x:
            metadata |= {"xorigin": 0.0 - x / dx, "yorigin": 0.0 - y / dy}
        if labels:
            metadata["Labels"] = list(labels)
        if interval:
            metadata["finterval"] = interval
        if verdict:  # Fiji shows these under Image > Show Info
            metadata |= {"verdict": verdict.word, "Info": verdict.message}
        if verdict and verdict.cause:
            metadata["cause"] = ascii(verdict.cause)[1:-1]
    is_large = math.prod(pixels.shape) * pixels.dtype.itemsize > _PLAIN_TIFF_BYTES
    tifffile.imwrite(
        handle,
        pixels if pixels.ndim == 2 else _frames(pixels, progress),
        shape=pixels.shape,
        dtype=pixels.dtype,
        imagej=not ome,
        ome=ome,
        bigtiff=ome and is_large,
        truncate=not ome and is_large,
        photometric="minisblack",
        resolution=(1 / abs(dx), 1 / abs(dy)),
        metadata=metadata,
        software=SIGNATURE,
    )


def write_png(handle: BinaryIO, picture: Image.Image) -> None:
    text = PngImagePlugin.PngInfo()
    text.add_text("Software", SIGNATURE)
    picture.save(handle, "PNG", pnginfo=text, compress_level=3)


def check_image(path: Path, kind: str, *, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    """Raise now, before any work, if an image made from `inputs` may not be saved at `path`."""
    if path.suffix.lower() not in _SUFFIXES[kind]:
        raise SaveError(f"{path} will be a {kind} file. End its name with {' or '.join(_SUFFIXES[kind])}.")
    atomic.check_file(path, _is_our_image, overwrite=overwrite, inputs=inputs)


def save_image(path: Path, picture: Image.Image, *, overwrite: bool) -> None:
    """As a BMP if the name says so, or else as a PNG."""
    bmp = partial(picture.save, format="BMP", dpi=(BMP_PIXELS_PER_METRE * 0.0254,) * 2)
    write = bmp if path.suffix.lower() == ".bmp" else partial(write_png, picture=picture)
    atomic.write_file(path, write, _is_our_image, overwrite=overwrite)


def save_tiff(path: Path, pixels: Any, calibration: Calibration, *, overwrite: bool, **more: Any) -> None:
    """A name that ends in .ome.tif gets OME-TIFF. `more` is for `write_tiff`."""
    ome = path.stem.lower().endswith(".ome")
    write = partial(write_tiff, pixels=pixels, calibration=calibration, ome=ome, **more)
    atomic.write_file(path, write, _is_our_image, overwrite=overwrite)


def _is_our_image(path: Path) -> bool:
    with path.open("rb") as handle:
        start = handle.read(4096)
    if path.suffix.lower() == ".bmp":
        resolutions = 2 * BMP_PIXELS_PER_METRE.to_bytes(4, "little")
        return start[38:46] == resolutions or start[6:10] == EARLIER_BMP_MARK
    return SIGNATURE.encode() in start


def centred(calibration: Calibration, shape: Shape) -> Calibration:
    """The same pixels, counted from the middle one."""
    return Calibration(calibration.pixel_size, calibration.unit).resampled(
        (-(shape[0] // 2), -(shape[1] // 2))
    )


def reciprocal(calibration: Calibration, shape: Shape) -> Calibration:
    """That of the spectrum of an image of `shape`, in cycles per unit."""
    dy, dx = calibration.pixel_size
    return Calibration((1 / (dy * shape[0]), 1 / (dx * shape[1])), f"1/{calibration.unit or 'pixel'}")


def _frames(stack: Any, progress: Progress) -> Iterator[np.ndarray]:
    for index in range(len(stack)):
        progress("Writing frames", index + 1, len(stack))
        yield np.asarray(stack[index])


def _imagej_unit(unit: str | None) -> str:
    """ImageJ's header is ASCII, with Java's escapes for the rest."""
    name = "um" if unit == "µm" else unit or "pixel"
    return "".join(letter if " " <= letter <= "~" else f"\\u{ord(letter):04X}" for letter in name)
