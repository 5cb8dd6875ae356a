"""How ImageJ, ScanImage, Zeiss LSM and tifffile spread their axes over a file's pages."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from napari_iclass.errors import InputError
from napari_iclass.io.axes import unique_axes
from napari_iclass.io.formats.support.colour import grey_if_colourless
from napari_iclass.io.formats.support.variables import Variable, chosen_volume
from napari_iclass.io.formats.tiff.pages import Page, arrange
from napari_iclass.io.orientation import relabelled
from napari_iclass.io.planes import RawPlane
from napari_iclass.io.series.joining import concatenate
from napari_iclass.io.volume import FEW_FRAMES, Request, Volume, check_dimensions, shape_text


def plain_layout(pages: list[Page]) -> Volume:
    return arrange(pages, [len(pages)], "I")


def unlabelled_layout(pages: list[Page]) -> Volume:
    volume = plain_layout(pages)
    return volume.unlabelled() if volume.axes == "I" and pages[0].axes == "YX" else volume


def fitted_layout(pages: list[Page], sizes: Mapping[str, int]) -> Volume:
    """Lay pages out by a header's sizes (slowest first). The slowest axis follows the real page count."""
    sizes = {axis: size for axis, size in sizes.items() if size > 1}
    declared = math.prod(sizes.values())
    if declared == len(pages):
        return arrange(pages, list(sizes.values()), "".join(sizes))
    stale = _stale_header(pages, declared)
    if not sizes:
        return plain_layout(pages)
    if len(pages) == 1 or (len(sizes) == 1 and ("C" not in sizes or len(pages) % declared)):
        return replace(plain_layout(pages), is_cut=len(pages) < declared).noting(stale)
    if len(sizes) == 1:
        sizes = {"I": 1} | sizes
    return _cycled(pages, sizes).noting(stale)


def _stale_header(pages: list[Page], declared: int) -> str:
    name = pages[0].file.path.name
    ending = "it may be cut short" if len(pages) < declared else "all were read"
    return f"The header of {name} counts {declared} images, but the file holds {len(pages)}; {ending}."


def _cycled(pages: list[Page], sizes: Mapping[str, int]) -> Volume:
    inner = list(sizes.values())[1:]
    check_dimensions(pages[0].file.path, (*inner, *pages[0].frame_shape))
    cycles = -(-len(pages) // math.prod(inner))
    unfinished = [None] * (cycles * math.prod(inner) - len(pages))
    return arrange([*pages, *unfinished], [cycles, *inner], "".join(sizes))


def imagej_layout(pages: list[Page], header: Mapping[str, Any]) -> Volume:
    first = pages[0]
    counts = {"T": header.get("frames", 1), "Z": header.get("slices", 1), "C": header.get("channels", 1)}
    order = str(header.get("order", "czt")).upper()
    sizes = {axis: int(counts[axis]) for axis in (order[::-1] if sorted(order) == list("CTZ") else "TZC")}
    images = int(header.get("images", len(pages)))
    if sizes["C"] == first.samples > 1 and (first.axes == "SYX" or images == sizes["T"] * sizes["Z"]):
        sizes["C"], images = 1, sizes["T"] * sizes["Z"]  # Bio-Formats counts a page's samples as channels
    declared = math.prod(sizes.values())

    # Past 4 GB ImageJ writes one directory, then all the frames. A lone frame may also carry the header
    # of the stack that it was cut from: then no second frame follows.
    notes = []
    room = (first.file.size - first.data_offset) // first.nbytes
    is_open_ended = isinstance(first.pixels, RawPlane) and first.offset < first.data_offset and room > 1
    if len(pages) == 1 and max(images, declared) > 1 and is_open_ended:
        count = max((n for n in (images, declared) if 1 < n <= room), default=max(images, declared))
        pages = first.followers(count)
        if room > count:
            notes.append(
                f"The header of {first.file.path.name} counts {count} images, which were read, "
                f"but the file has room for {room - count} more."
            )
    if images != len(pages):
        notes.append(_stale_header(pages, images))
    volume = fitted_layout(pages, sizes).noting(*notes)
    is_default_label = volume.axes == "C" and len(pages) > FEW_FRAMES  # tifffile's, for any 3-D array
    return volume.unlabelled() if is_default_label else volume


def lsm_layout(pages: list[Page], header: Mapping[str, Any]) -> Volume:
    """A page holds all the channels."""
    if pages[0].file.size > 2**32:
        raise InputError(f"{pages[0].file.path} is an LSM file of over 4 GB: export it from ZEN as CZI.")
    counts = {axis: max(int(header.get(f"Dimension{axis}", 1)), 1) for axis in ("M", "P", "Time", "Z")}
    volume = fitted_layout(pages, {"R": counts["M"] * counts["P"], "T": counts["Time"], "Z": counts["Z"]})
    return replace(volume, axes=volume.axes.replace("S", "C"))


def pages_per_frame_number(descriptions: Iterable[str]) -> int:
    """ScanImage gives the channels of a frame one number. 1 unless two frames agree on their count."""
    found = (re.search(r"frame ?numbers?\s*=\s*(\d+)", text, re.IGNORECASE) for text in descriptions)
    runs = itertools.groupby(match and match[1] for match in found)
    lengths = [len(list(run)) for _, run in itertools.islice(runs, 2)]
    return lengths[0] if len(lengths) == 2 and lengths[0] == lengths[1] else 1


def scanimage_layout(pages: list[Page], header: str, least_channels: int) -> Volume:
    """Channels alternate fastest, then repeats of a slice, then slices, then volumes."""

    def setting(*names: str) -> str:
        found = (re.search(rf"\.{name}\s*=\s*([^\r\n]*)", header) for name in names)
        return next((match[1].strip() for match in found if match and match[1].strip() != "[]"), "")

    def count(*names: str) -> int:
        return max(int(text), 1) if (text := setting(*names)).isdigit() else 1

    channels = len(re.findall(r"\d+", setting("channels?Save"))) or count("numberOfChannelsSave")
    channels = max(channels, least_channels)
    slices = count("actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices")
    repeats = count("framesPerSlice", "acqNumFrames", "numberOfFrames") // count("logAverageFactor")
    if slices == 1 or setting(r"hStackManager\.enable") in ("false", "0"):
        return _cycled(pages, {"T": 1, "C": channels})
    if setting(r"hFastZ\.enable", "fastZEnable") in ("true", "1"):
        flyback = setting("numDiscardFlybackFrames")
        slices += int(flyback) if flyback.isdigit() else 0
        slices = max(slices, count("numFramesPerVolumeWithFlyback"))
    elif repeats > 1:
        return _cycled(pages, {"I": 1, "Z": slices, "T": repeats, "C": channels})
    return _cycled(pages, {"T": 1, "Z": slices, "C": channels})


def shaped_layout(pages: list[Page], request: Request) -> Volume:
    """The arrays that tifffile appended to the file are one stack, or if they are unlike, one each."""
    starts = [index for index, page in enumerate(pages) if index == 0 or page.shape_json]
    parts = [_shaped_series(pages[start:end]) for start, end in zip(starts, [*starts[1:], None], strict=True)]
    try:
        if len(parts) > 1:
            plain_layout(pages)  # names the first frame of another size
        volume = concatenate(parts)
    except InputError:
        if sum(not part.is_one_frame for part in parts) < 2:
            raise
        series = {f"series{number}": Variable(part.shape, part.squeezed) for number, part in enumerate(parts)}
        return chosen_volume(pages[0].file.path, series, request, join_frames=False)
    request.refuse_variable(pages[0].file.path)
    return volume


def _shaped_series(pages: list[Page]) -> Volume:
    first = pages[0]
    try:
        header = json.loads(first.shape_json or "")
        shape = [int(size) for size in header["shape"]]
    except (ValueError, KeyError, TypeError):
        return unlabelled_layout(pages)
    axes = str(header.get("axes", "")).upper()
    axes = axes if len(axes) == len(shape) else "Q" * len(shape)
    rank = len(first.shape)
    while len(shape) > rank and shape[-1] == 1 and tuple(shape[-rank:]) != first.shape:
        shape, axes = shape[:-1], axes[:-1]
    if tuple(shape[-rank:]) != first.shape:  # another program rewrote the pixels and kept the text
        return plain_layout(pages)
    shape, outer, inner = shape[:-rank], axes[:-rank], axes[-rank:]
    is_turned = {"X", "Y"} & set(outer) or ("X" in inner and inner.index("X") != first.axes.index("X"))
    can_turn = axes.count("Y") == axes.count("X") == 1 and min((*shape, *first.shape)) > 1 and rank == 2
    if is_turned and not can_turn:
        raise InputError(
            f"{first.file.path} stores its axes as {axes} in pages of {shape_text(first.shape)}: "
            "save it with Y and X last."
        )
    check_dimensions(first.file.path, (*shape, *first.frame_shape))
    if header.get("truncated") and len(pages) == 1:
        pages = first.followers(math.prod(shape))
    letters = unique_axes("Q" * len(outer) if is_turned else outer)
    volume = fitted_layout(pages, dict(zip(letters, shape, strict=True)))
    if is_turned:
        return relabelled(volume.unlabelled(), unique_axes(axes))
    if volume.axes == "S" and first.axes == "SYX" and inner[0] != "S" and grey_if_colourless(volume).axes:
        # tifffile tags any array of three or four frames as RGB.
        note = f"{first.file.path.name} is tagged as RGB; its {first.shape[0]} planes were taken as frames."
        return replace(volume, axes=unique_axes(inner[0])).noting(note)
    return volume.unlabelled() if set(axes) == {"Q"} and rank == 2 else volume
