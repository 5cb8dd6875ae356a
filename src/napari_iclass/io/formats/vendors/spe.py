"""Princeton Instruments .spe files, from WinSpec and from LightField."""

from contextlib import suppress
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from imageio.plugins.spe import Spec

from napari_iclass.io.files import SourceFile, truncated
from napari_iclass.io.formats.support.arrays import raw_volume
from napari_iclass.io.volume import Request, Volume, choose_variable, shape_text

_TYPES: dict[int, Any] = Spec.dtypes


def read(file: SourceFile, request: Request) -> Volume:
    """imageio knows the header. Its own frames would be shifted by the time stamps that LightField adds."""
    with file.open() as handle:
        header = {name: _field(handle, *place) for name, place in Spec.basic.items()}
        regions, step = [(header["ydim"], header["xdim"])], 0
        count, dtype = header["NumFrames"], np.dtype(_TYPES[header["datatype"]]).newbyteorder("<")
        if header["file_header_ver"] >= 3:
            if (footer := header["xml_footer_offset"]) <= Spec.data_start:
                raise truncated(file.path, "it was never closed, so the layout of its frames is unknown")
            step = (footer - Spec.data_start) // count
            handle.seek(footer)
            with suppress(ElementTree.ParseError):  # lost from a cut file
                blocks = ElementTree.fromstring(handle.read()).findall(".//{*}DataBlock[@type='Region']")
                regions = [(int(b.attrib["height"]), int(b.attrib["width"])) for b in blocks] or regions

    starts = Spec.data_start + dtype.itemsize * np.cumsum([0, *(height * width for height, width in regions)])
    names = {f"region{number}": shape_text((count, *shape)) for number, shape in enumerate(regions)}
    number = list(names).index(choose_variable(file.path, names, request.variable))
    return raw_volume(file, int(starts[number]), (count, *regions[number]), dtype, "TYX", step)


def _field(handle: BinaryIO, offset: int, kind: str) -> int:
    handle.seek(offset)
    return int(np.frombuffer(handle.read(np.dtype(kind).itemsize), kind)[0])
