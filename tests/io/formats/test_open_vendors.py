"""The formats of the `formats` extra. Nothing but Nikon's own software writes an .nd2 file."""

import os
import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_iclass.batch.finding import Finder
from napari_iclass.errors import InputError
from napari_iclass.io.stack import open_dataset, open_stack
from tests.io.stack_forms import random_frames

TC = random_frames((6, 2, 18, 22))
FRAMES = TC[:, 0]


def sif_header(count):
    """The least that sif-parser accepts."""
    text = (
        "Andor Technology Multi-Channel File\n65538 1\n65565 0 0 1 0 0 "
        + "-" * 10
        + "0 1 1 1 1 \0 "
        + "0 " * 25
    )
    text += (
        "0\ncamera\n22 18 1\na \n65538 1\na\n65538 " + "-" * 8 + "0 0\n" + "-\n" * 15 + "65539 " + "0 1\n" * 7
    )
    text += "1\na" * 3 + f"65541 1 18 22 1 {count} 1 {396 * count} 396\n65538 1 18 22 1 1 1 0\n"
    return (text + "0\n" * (count + 1)).encode()


def sif(folder):
    pytest.importorskip("sif_parser")
    (folder / "a.sif").write_bytes(sif_header(6) + FRAMES.astype("<f4").tobytes())
    return folder / "a.sif"


def spool(folder):
    pytest.importorskip("sif_parser")
    (folder := folder / "run [1]").mkdir()
    (folder / "Spooled files.sifx").write_bytes(sif_header(6))
    (folder / "acquisitionmetadata.ini").write_text(
        "[data]\nAOIHeight = 18\nAOIWidth = 22\nAOIStride = 48\nPixelEncoding = Mono16\n"
        "ImageSizeBytes = 900\n[multiimage]\nImagesPerFile = 4\n"
    )
    images = [frame.tobytes().ljust(900, b"x") for frame in np.pad(FRAMES, [(0, 0), (0, 0), (0, 2)])]
    for number in range(2):
        (folder / f"{number}000000000spool.dat").write_bytes(b"".join(images[4 * number :][:4]))
    return folder


def spe(folder, stamp=b""):
    """With a time stamp after each frame it is LightField's."""
    header, pixels = bytearray(4100), b"".join(frame.tobytes() + stamp for frame in FRAMES)
    fields = [("H", 42, 22), ("h", 108, 3), ("H", 656, 18), ("i", 1446, 6), ("f", 1992, 3 if stamp else 2.5)]
    for kind, offset, value in [*fields, ("Q", 678, 4100 + len(pixels))]:
        struct.pack_into(f"<{kind}", header, offset, value)
    footer = b'<SpeFormat><DataBlock type="Region" width="22" height="18"/></SpeFormat>' * bool(stamp)
    (folder / "a.spe").write_bytes(header + pixels + footer)
    return folder / "a.spe"


def lif(folder, array=FRAMES[:, None], others=()):
    """`others` are further images of the same name, each with its channels' bits."""
    pytest.importorskip("liffile")
    xml, blocks = '<LMSDataContainerHeader Version="2"><Element Name="a"><Children>', b""
    for key, (pixels, depths) in enumerate([(array, [16] * array.shape[1]), *others]):
        plane = FRAMES[0].nbytes
        dimensions = [
            (1, 22, 21 * 0.25e-6, 2),
            (2, 18, 17 * 0.5e-6, 44),
            (4, len(pixels), 1, pixels[0].nbytes),
        ]
        xml += '<Element Name="Series1"><Data><Image><ImageDescription><Channels>' + "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="{bits}" NameOfMeasuredQuantity="" '
            f'Min="0" Max="1" Unit="" LUTName="" IsLUTInverted="0" BytesInc="{channel * plane}" BitInc="0"/>'
            for channel, bits in enumerate(depths)
        )
        xml += "</Channels><Dimensions>" + "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{size}" Origin="0" Length="{length}" '
            f'Unit="m" BytesInc="{step}" BitInc="0"/>'
            for axis, size, length, step in dimensions
        )
        xml += "</Dimensions></ImageDescription></Image></Data>"
        xml += f'<Memory Size="{pixels.nbytes}" MemoryBlockID="{key}"/></Element>'
        blocks += struct.pack("<IIBQBI", 112, 16, 42, pixels.nbytes, 42, 1) + str(key).encode("utf-16-le")
        blocks += pixels.tobytes()
    xml += "</Children></Element></LMSDataContainerHeader>"
    data = struct.pack("<IIBI", 112, 2 * len(xml) + 5, 42, len(xml)) + xml.encode("utf-16-le")
    (folder / "a.lif").write_bytes(data + blocks)
    return folder / "a.lif"


def czi(folder, array=FRAMES[:, None]):
    pytest.importorskip("aicspylibczi")
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(folder / "a.czi")) as writer:
        for t, c in np.ndindex(array.shape[:2]):
            writer.write(np.atleast_3d(array[t, c]), plane={"T": t, "C": c})
        writer.write_metadata(scale_x=0.25e-6, scale_y=0.5e-6)
    return folder / "a.czi"


def ome_zarr(folder, array=FRAMES[:, None], version=3, planned=6):
    group = pytest.importorskip("zarr").open_group(folder / "a.ome.zarr", mode="w", zarr_format=version)
    for level, pixels in enumerate((array, array[..., ::2, ::2])):
        shape = (planned, *pixels.shape[1:])
        group.create_array(str(level), shape=shape, dtype="u2", chunks=(2, 1, 9, 22))[:6] = pixels
    axes = [{"name": "t"}, {"name": "c"}, *({"name": name, "unit": "micrometer"} for name in "yx")]
    scale = [{"type": "scale", "scale": [1, 1, 0.5, 0.25]}]
    image = {"multiscales": [{"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": scale}]}]}
    group.attrs.update({"ome": image} if version == 3 else image)
    return folder / "a.ome.zarr"


WRITERS = {
    "sif": sif,
    "spool": spool,
    "winspec": spe,
    "lightfield": lambda folder: spe(folder, b"timestamp"),
    "lif": lif,
    "czi": czi,
    "zarr 3": ome_zarr,
    "zarr 2": lambda folder: ome_zarr(folder, version=2),
}


@pytest.mark.parametrize("form", WRITERS)
def test_opens_alone_and_in_a_batch(form, tmp_path):
    stack = open_stack(WRITERS[form](tmp_path))
    assert_array_equal(stack.frames, FRAMES)
    assert not stack.notes
    (found,) = Finder({}, None, None).find([tmp_path], tmp_path / "out", lambda *_: None)
    assert (found.source, found.error) == (stack.source, None)


@pytest.mark.parametrize("write", [lif, czi, ome_zarr])
def test_channels_and_pixel_size(write, tmp_path):
    dataset = open_dataset(write(tmp_path, TC))
    assert (dataset.name, dataset.axes, dataset.calibration.unit) == ("a", "TCYX", "µm")
    assert dataset.calibration.pixel_size == pytest.approx((0.5, 0.25))
    assert_array_equal(dataset.data, TC)


def test_czi_colours_come_red_first(tmp_path):
    blue_first = random_frames((6, 1, 18, 22, 3))
    assert_array_equal(
        open_stack(czi(tmp_path, blue_first), select={"S": 0}).frames, blue_first[:, 0, ..., 2]
    )


@pytest.mark.parametrize("form", ["sif", "spool", "winspec", "lightfield", "lif"])
def test_a_cut_last_frame(form, tmp_path):
    path = WRITERS[form](tmp_path)
    last = max(path.glob("*.dat"), default=path)
    os.truncate(last, last.stat().st_size - 300)
    stack = open_stack(path)
    assert_array_equal(stack.frames, FRAMES[:-1])
    assert "cut short" in stack.notes[0]


def test_zarr_frames_that_were_never_written(tmp_path):
    stack = open_stack(ome_zarr(tmp_path, planned=10))
    assert_array_equal(stack.frames, FRAMES)
    assert "cut short" in stack.notes[0]


@pytest.mark.parametrize("form", ["sif", "winspec", "lif", "czi"])
def test_a_cut_header_is_refused(form, tmp_path):
    os.truncate(path := WRITERS[form](tmp_path), 70)
    with pytest.raises(InputError, match="truncated"):
        open_stack(path)
