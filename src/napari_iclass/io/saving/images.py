"""Image files that Fiji opens with their calibration."""

import math
from collections.abc import Collection, Iterator, Sequence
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

SIGNATURE = "Written by napari-iclass"
_SUFFIXES = {"TIFF": (".tif", ".tiff"), "PNG": (".png",)}
_OME_SYMBOLS = ("pm", "Å", "nm", "µm", "mm", "cm", "m")
_PLAIN_TIFF_BYTES = 2**32 - 2**26  # beyond this ImageJ keeps one page header for all frames


def write_tiff(
    handle: BinaryIO,
    pixels: Any,
    calibration: Calibration,
    progress: Progress = ignore_progress,
    verdict: Verdict | None = None,
    planes: Sequence[str] = (),
) -> None:
    """An image, or a stack that is read frame by frame and so may be lazy.

    With a label for each of its `planes` it is an OME-TIFF z-stack. That has no z step: depths are uneven.
    """
    (dy, dx), (y, x) = calibration.pixel_size, calibration.origin
    metadata: dict[str, Any] = {"axes": "TYX"[-pixels.ndim :], "unit": _imagej_unit(calibration.unit)}
    if y or x:
        metadata |= {"xorigin": 0.0 - x / dx, "yorigin": 0.0 - y / dy}
    if verdict:  # Fiji shows these under Image > Show Info
        metadata |= {"verdict": verdict.word, "Info": verdict.message}
        if verdict.cause:
            metadata["cause"] = ascii(verdict.cause)[1:-1]
    if planes:
        metadata = {"axes": "ZYX", "Description": "\n".join([metadata.get("Info", ""), *planes])}
    if planes and calibration.unit in _OME_SYMBOLS:
        metadata |= {"PhysicalSizeY": abs(dy), "PhysicalSizeYUnit": calibration.unit}
        metadata |= {"PhysicalSizeX": abs(dx), "PhysicalSizeXUnit": calibration.unit}
    tifffile.imwrite(
        handle,
        pixels if pixels.ndim == 2 else _frames(pixels, progress),
        shape=pixels.shape,
        dtype=pixels.dtype,
        imagej=not planes,
        ome=bool(planes),
        photometric="minisblack",
        resolution=(1 / abs(dx), 1 / abs(dy)),
        metadata=metadata,
        software=SIGNATURE,
        truncate=math.prod(pixels.shape) * pixels.dtype.itemsize > _PLAIN_TIFF_BYTES,
    )


def write_png(handle: BinaryIO, picture: Image.Image) -> None:
    text = PngImagePlugin.PngInfo()
    text.add_text("Software", SIGNATURE)
    picture.save(handle, "PNG", pnginfo=text, compress_level=3)


def check_image(path: Path, kind: str, *, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    """Raise now, before any work, if a "TIFF" or "PNG" made from `inputs` may not be saved at `path`."""
    if path.suffix.lower() not in _SUFFIXES[kind]:
        raise SaveError(f"{path} will be a {kind} file. End its name with {_SUFFIXES[kind][0]}.")
    if path.resolve() in {each.resolve() for each in inputs}:
        raise SaveError(f"{path} is an input, so it is never overwritten. Choose another name.")
    atomic.check_file(path, _is_our_image, overwrite=overwrite)


def save_image(path: Path, write: atomic.Writer, *, overwrite: bool) -> None:
    atomic.write_file(path, write, _is_our_image, overwrite=overwrite)


def save_tiff(path: Path, pixels: Any, calibration: Calibration, *, overwrite: bool, **more: Any) -> None:
    """`more` is for `write_tiff`."""
    save_image(path, lambda handle: write_tiff(handle, pixels, calibration, **more), overwrite=overwrite)


def _is_our_image(path: Path) -> bool:
    with path.open("rb") as handle:
        return SIGNATURE.encode() in handle.read(4096)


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
