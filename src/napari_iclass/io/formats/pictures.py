"""PNG, BMP and JPEG files, of one frame each."""

import struct

import imagecodecs
import numpy as np
from PIL import Image

from napari_iclass.errors import InputError
from napari_iclass.io.files import SourceFile
from napari_iclass.io.formats.support.colour import looked_up, palette_values
from napari_iclass.io.planes import Key, Plane, Recipe, SamplePlane
from napari_iclass.io.volume import Request, Volume, array_volume, check_dimensions

_KINDS = ("PNG", "BMP", "JPEG")
_ENDINGS = (b"IEND\xaeB`\x82", b"\xff\xd9")  # of PNG and JPEG
_LOSSY = "JPEG compression has changed the pixels, and weakens the result: record in a lossless format."


def _decode(file: SourceFile, is_deep: bool) -> np.ndarray:
    with file.open() as handle:
        if is_deep:  # a 16-bit PNG with colours or alpha, which Pillow would cut to 8 bits
            return imagecodecs.png_decode(handle.read())
        with Image.open(handle, formats=_KINDS) as image:
            return np.array(image.convert("RGB") if image.mode == "CMYK" else image)


def read(file: SourceFile, request: Request) -> Volume:
    request.refuse_variable(file.path)
    with file.open() as handle:
        bmp_size, bits, colour_type = struct.unpack("<2xI18xBB", handle.read(26))  # the last two of a PNG
        handle.seek(max(file.size - 8, 0))
        is_whole = handle.read().endswith(_ENDINGS) or bmp_size == file.size
        with Image.open(handle, formats=_KINDS) as image:
            kind, mode, shape = image.format, image.mode, (image.height, image.width)
            check_dimensions(file.path, shape)
            if kind == "PNG" and getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{file.path} is an animation: save each frame as a file of its own.")
            palette = np.array(image.getpalette(), np.uint8).reshape(-1, 3) if mode == "P" else None
    is_deep = kind == "PNG" and bits == 16
    page: Plane = Recipe(_decode, file, is_deep and colour_type != 0)
    if not is_whole:
        page.read()  # which raises if pixels are missing
    colours = 3 if mode.startswith(("RGB", "CMYK")) and not (is_deep and colour_type == 4) else 1
    if palette is not None and (values := palette_values(palette)) is not None:
        page, colours = Recipe(looked_up, page, values), 3 if values.ndim == 2 else 1

    def plane(key: Key) -> Plane:
        return SamplePlane(page, key) if colours > 1 or mode in ("LA", "RGBA") else page

    dtype = np.dtype(np.uint16 if is_deep else np.uint8)
    volume = array_volume(file.path, (*shape, colours), dtype, "YXS", plane).squeezed()
    return volume.noting(_LOSSY) if kind == "JPEG" else volume
