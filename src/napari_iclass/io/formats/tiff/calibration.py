"""Pixel size and frame interval from a TIFF's metadata. A printing resolution is no calibration."""

import html
import math
import re
import statistics
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import tifffile

from napari_iclass.core.calibration import Calibration
from napari_iclass.io.files import SIGNATURE
from napari_iclass.io.formats.support.units import calibrated, timed

_MICRONS_PER_RESOLUTION_UNIT = {2: 25_400.0, 3: 10_000.0, 4: 1000.0, 5: 1.0}
_MOST_DPI = 1200  # pixels of 21 µm; finer ones are no screen's, and seldom a printer's


def ome_elements(tiff: tifffile.TiffFile, tag: str) -> list[dict[str, str]]:
    """The attributes of each such element. Patterns, unlike a parser, survive XML that is cut or garbled."""
    elements = re.findall(rf"<(?:\w+:)?{tag}\s[^>]*>", tiff.ome_metadata or "")
    return [
        {name: html.unescape(value) for name, value in re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", element)}
        for element in elements
    ]


def tiff_calibration(
    tiff: tifffile.TiffFile, page: tifffile.TiffPage | None = None, image: dict[str, str] | None = None
) -> Calibration:
    """The calibration of `page` and its OME `image`, which default to the file's first."""
    frame = page or tiff.pages.first
    pixels = image if image is not None else next(iter(ome_elements(tiff, "Pixels")), {})
    imagej = tiff.imagej_metadata or {}
    space = _first_of(
        lambda: _from_ours(tiff, frame, pixels) if frame.software == SIGNATURE else None,
        lambda: _from_ome(pixels),
        lambda: _from_metaseries(frame),
        lambda: _from_stk(tiff.stk_metadata or {}),
        lambda: _from_lsm(frame.tags.valueof("CZ_LSMINFO")),
        lambda: _from_imagej(tiff, frame),
        lambda: _from_resolution(frame, is_ome=tiff.is_ome),
    )
    time = _first_of(
        lambda: (float(pixels["TimeIncrement"]), pixels.get("TimeIncrementUnit", "s")),
        lambda: _from_time_stamps(ome_elements(tiff, "Plane")) if pixels else None,
        lambda: (imagej["finterval"], imagej.get("tunit", "s")),
        lambda: (frame.tags.valueof("CZ_LSMINFO")["TimeIntervall"], "s"),
        lambda: ((tiff.micromanager_metadata or {})["Summary"]["Interval_ms"], "ms"),
    )
    return timed(space or Calibration(), *time or (None,))


def _first_of(*readers: Callable[[], Any]) -> Any:
    for read in readers:
        with suppress(ArithmeticError, LookupError, TypeError, ValueError):  # the pixels are usable without
            if found := read():
                return found
    return None


def _from_time_stamps(planes: list[dict[str, str]]) -> tuple[float, str]:
    """The median step between the first planes of successive time points."""
    times = {int(plane["TheT"]): float(plane["DeltaT"]) for plane in reversed(planes) if "DeltaT" in plane}
    steps = [times[number + 1] - time for number, time in times.items() if number + 1 in times]
    return statistics.median(steps), planes[0].get("DeltaTUnit", "s")


def _from_ours(
    tiff: tifffile.TiffFile, page: tifffile.TiffPage, pixels: dict[str, str]
) -> Calibration | None:
    """Unlike in other programs' files, a size in pixels is meant, and a position is not the stage's."""
    if tiff.is_ome:
        plane = ome_elements(tiff, "Plane")[0]
        size = float(pixels["PhysicalSizeY"]), float(pixels["PhysicalSizeX"])
        origin = float(plane["PositionY"]), float(plane["PositionX"])
        return replace(_from_ome(pixels) or Calibration(size), origin=origin)
    header, (x, y) = tiff.imagej_metadata or {}, page.resolution
    corner = 0.0 - header.get("yorigin", 0), 0.0 - header.get("xorigin", 0)
    return Calibration((1 / y, 1 / x)).resampled(corner) if header["unit"] == "pixel" else None


def _from_ome(pixels: dict[str, str]) -> Calibration | None:
    x, x_unit = pixels["PhysicalSizeX"], pixels.get("PhysicalSizeXUnit", "µm")
    if "PhysicalSizeY" not in pixels:
        return calibrated(float(x), x_unit, float(x), x_unit)
    return calibrated(float(pixels["PhysicalSizeY"]), pixels.get("PhysicalSizeYUnit", "µm"), float(x), x_unit)


def _from_metaseries(page: tifffile.TiffPage) -> Calibration | None:
    found = dict(re.findall(r'"spatial-calibration-(\w+)"[^>]*value="([^"]*)"', page.description))
    if found["state"] != "on":
        return Calibration()
    return calibrated(float(found["y"]), found["units"], float(found["x"]), found["units"])


def _from_stk(header: dict[str, Any]) -> Calibration | None:
    if not header.get("SpatialCalibration", True):
        return Calibration()
    unit = header["CalibrationUnits"]
    return calibrated(header["YCalibration"], unit, header["XCalibration"], unit)


def _from_lsm(header: dict[str, Any]) -> Calibration | None:
    return calibrated(header["VoxelSizeY"] * 1e6, "µm", header["VoxelSizeX"] * 1e6, "µm")


def _from_imagej(tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> Calibration | None:
    header = tiff.imagej_metadata or {}
    if header.get("unit") in ("pixel", "pixels"):
        return Calibration()
    x, y = page.resolution
    origin = (float(header.get("yorigin", 0)), float(header.get("xorigin", 0)))
    if tiff.is_micromanager:  # its resolution is per centimetre, whatever unit the ImageJ text gives
        return None
    return calibrated(1 / y, header.get("yunit", header["unit"]), 1 / x, header["unit"], origin)


def _from_resolution(page: tifffile.TiffPage, *, is_ome: bool) -> Calibration | None:
    microns = _MICRONS_PER_RESOLUTION_UNIT[page.resolutionunit]
    x, y = page.resolution
    # Screens and printers have whole numbers of dots an inch; in other units, only round ones give them away.
    dpi = x * 25_400 / microns
    steps = [1] if microns == 25_400 else [24, 25]
    is_round = any(abs(math.remainder(dpi, step)) < 0.1 * step**0.5 for step in steps)
    is_placeholder = microns / x >= 1000 or (is_ome and microns == x)  # OME writers put 1 µm for "unknown"
    if (is_round and dpi < _MOST_DPI + 1) or is_placeholder:
        return None
    return calibrated(microns / y, "µm", microns / x, "µm")
