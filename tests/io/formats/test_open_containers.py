"""A file loses none of its recordings, is not called damaged if sound, and keeps its saved frames."""

import io
import json
import os
import shutil
import struct
import zipfile

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal

from napari_iclass.batch.finding import Finder
from napari_iclass.errors import InputError
from napari_iclass.io.stack import StackSource, open_dataset, open_stack
from napari_iclass.io.volume import SeveralStacksError
from tests.io import stack_forms as forms
from tests.io.formats import test_open_vendors as vendors

zarr = pytest.importorskip("zarr")

MOVIE = forms.random_frames((12, 2, 18, 22))
FRAMES, FOCUS = MOVIE[:, 0], forms.random_frames((6, 18, 22), seed=1)


def batched(path):
    found = Finder({}, None, None).find([path], path.parent / "out", lambda *_: None)
    assert not [each.error for each in found if each.error]
    return [np.asarray(each.source.open().frames) for each in found]


def assert_same_stacks(found, expected):
    assert sorted(each.tobytes() for each in found) == sorted(each.tobytes() for each in expected)


def saved_earlier(path, **select):
    return StackSource.from_dict({"paths": [str(path)], "select": select, "rules": 2}).open().frames


def zarr_group(path, images=(), **arrays):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    for name, array in arrays.items():
        group.create_array(name, data=array, chunks=(1,) * (array.ndim - 2) + array.shape[-2:])
    group.attrs["multiscales"] = list(images)
    return path


def multiscale(path, names="tyx", types=("time", "space", "space"), unit="micrometer"):
    axes = [{"name": name, "type": kind, "unit": unit} for name, kind in zip(names, types, strict=True)]
    scale = {"type": "scale", "scale": [1] * (len(axes) - 2) + [0.5, 0.25]}
    return {"axes": axes, "datasets": [{"path": path, "coordinateTransformations": [scale]}]}


def zipped(folder, top=None):
    return folder.parent / shutil.make_archive(folder, "zip", folder.parent if top else folder, top)


MATLAB = {"focus": forms.frames_last(FOCUS), "movie": MOVIE.transpose(2, 3, 0, 1)}
BESIDE = {
    "hdf5": lambda d: forms.hdf5(d / "a.h5", focus=FOCUS, movie=MOVIE, poses=np.ones((12, 3, 3))),
    "npz": lambda d: forms.npz(d / "a.npz", focus=FOCUS, movie=MOVIE),
    "mat": lambda d: forms.mat5(d / "a.mat", **MATLAB),
    "mat 7.3": lambda d: forms.mat73(d / "a.mat", **MATLAB),
    "zarr": lambda d: zarr_group(d / "a.zarr", focus=FOCUS, movie=MOVIE),
    "lif": lambda d: vendors.lif(d, FOCUS[:, None], [(MOVIE, [16, 16])]),
    "tiff": lambda d: forms.appended(d / "a.tif", [FOCUS, MOVIE]),
}


@pytest.mark.parametrize("form", BESIDE)
def test_a_movie_with_channels_beside_a_short_stack(form, tmp_path):
    path = BESIDE[form](tmp_path)
    assert_same_stacks(batched(path), [FOCUS, MOVIE[:, 0], MOVIE[:, 1]])
    dataset = open_dataset(path)
    stack = dataset.stack(dataset.selections()[1])
    assert_array_equal(stack.frames, MOVIE[:, 1])
    with pytest.raises(SeveralStacksError) as several:
        open_dataset(path, pick=False)
    assert len(several.value.candidates) == 2
    assert all(repr(name) in " ".join(stack.notes) for name in several.value.candidates)
    if form not in ("lif", "tiff"):
        assert_array_equal(saved_earlier(path), FOCUS)


@pytest.mark.parametrize("name", ["I_cam", "movie"])
def test_a_plain_matlab_stack_hides_none_in_a_struct(name, tmp_path):
    path = forms.mat5(tmp_path / "a.mat", **{name: forms.frames_last(FRAMES)}, run={"dark": MATLAB["focus"]})
    assert_same_stacks(batched(path), [FRAMES, FOCUS])
    assert_array_equal((stack := open_stack(path)).frames, FRAMES)
    assert "'run.dark'" in stack.notes[0]


def test_a_folder_lists_the_recordings_within_its_files(tmp_path):
    forms.hdf5(tmp_path / "beads.h5", dark=FOCUS[:3], movie=FRAMES)
    forms.hdf5(tmp_path / "cells.h5", movie=FOCUS)
    with pytest.raises(SeveralStacksError) as several:
        open_dataset(tmp_path, pick=False)
    found = [np.asarray(open_stack(tmp_path, variable=name).frames) for name in several.value.candidates]
    assert_same_stacks(found, [FOCUS[:3], FRAMES, FOCUS])


def test_lif_images_of_one_name(tmp_path):
    path = vendors.lif(tmp_path, FOCUS[:, None], [(MOVIE[:, :1], [16]), (MOVIE[:, 1:], [16])])
    assert_same_stacks(batched(path), [FOCUS, MOVIE[:, 0], MOVIE[:, 1]])
    assert_array_equal(saved_earlier(path), MOVIE[:, 1])


def test_a_lif_image_of_two_depths_is_named_and_hides_no_other(tmp_path):
    path = vendors.lif(tmp_path, FOCUS[:, None], [(MOVIE, [8, 16])])
    assert_array_equal(open_stack(path, variable="Series1").frames, FOCUS)
    with pytest.raises(InputError, match="mixes bit depths"):
        open_stack(path, variable="Series1 (2)")


def test_zarr_positions(tmp_path):
    path = zarr_group(tmp_path / "a.zarr", map(multiscale, "ab"), a=FRAMES, b=MOVIE[:, 1])
    assert_same_stacks(batched(path), [FRAMES, MOVIE[:, 1]])
    assert_array_equal(saved_earlier(path), FRAMES)


@pytest.mark.parametrize("colours", [1, 3])
def test_czi_channels_of_two_depths(colours, tmp_path):
    planes = np.empty((12, 2), object)
    for t, frame in enumerate(FRAMES):
        planes[t, 0], planes[t, 1] = np.dstack([frame.astype("u1")] * colours), frame
    dataset = open_dataset(path := vendors.czi(tmp_path, planes))
    assert_array_equal(dataset.stack({"C": 1}).frames, FRAMES)
    assert_array_equal(dataset.stack({"C": 0}).frames, FRAMES.astype("u1"))
    if colours == 1:
        assert_array_equal(saved_earlier(path, C=1), FRAMES.astype("u1"))


@pytest.mark.parametrize("written", [12, 7])
@pytest.mark.parametrize("growing", [1, 2])
def test_hdf5_that_grows_along_a_later_axis(growing, written, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        limits = [None if place == growing else 30 for place in range(4)]
        data = file.create_dataset("d", (2, 12, 18, 22), "u2", maxshape=limits, chunks=(1, 1, 9, 22))
        data[:, :written], data.attrs["axes"] = MOVIE[:written].swapaxes(0, 1), "ctyx"
    for channel in range(2):
        stack = open_stack(tmp_path / "a.h5", select={"C": channel})
        assert_array_equal(stack.frames, MOVIE[:written, channel])
        assert bool(stack.notes) == (written < 12)
    os.truncate(path := tmp_path / "a.h5", path.stat().st_size - 100)  # the last chunk of the last channel
    assert_array_equal(open_stack(path, select={"C": 0}).frames, MOVIE[:written, 0])
    assert_array_equal(open_stack(path, select={"C": 1}).frames, MOVIE[: written - 1, 1])


@pytest.mark.parametrize(
    ("unit", "size", "name"),
    [("centimeter", 0.5, "cm"), ("picometer", 0.5, "pm"), ("decimeter", 5e4, "µm"), ("foot", 152_400, "µm")],
)
def test_zarr_axes_of_any_name_and_unit(unit, size, name, tmp_path):
    image = multiscale("0", ["when", "dye", "row", "col"], ["time", "channel", "space", "space"], unit)
    dataset = open_dataset(path := zarr_group(tmp_path / "a.zarr", [image], **{"0": MOVIE}))
    assert (dataset.axes, dataset.calibration.unit) == ("TCYX", name)
    assert dataset.calibration.pixel_size == pytest.approx((size, size / 2))
    assert_array_equal(saved_earlier(path, Q=1), MOVIE[:, 1])


@pytest.mark.parametrize("compress", [False, True])
def test_a_matlab_workspace_with_a_string(compress, tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    stack, number = io.BytesIO(), io.BytesIO()
    scipy.io.savemat(stack, {"movie": forms.frames_last(FRAMES)}, do_compression=compress)
    scipy.io.savemat(number, {"n": np.uint32(1)})
    names = b"".join(element(1, text) for text in (b"label", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + names + number.getvalue()[128:])
    (tmp_path / "a.mat").write_bytes(stack.getvalue()[:128] + string + stack.getvalue()[128:] + string)
    assert_array_equal(open_stack(tmp_path / "a.mat").frames, FRAMES)


@pytest.mark.parametrize("codec", [hdf5plugin.Zstd, hdf5plugin.Blosc, hdf5plugin.LZ4])
def test_hdf5_codecs(codec, tmp_path):
    assert_array_equal(open_stack(forms.hdf5(tmp_path / "a.h5", dict(codec()), d=FRAMES)).frames, FRAMES)


def odd_hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        data = file.create_dataset(
            "d", FRAMES.shape, "u2", chunks=FRAMES.shape, compression=39_999, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0, 0, 0), FRAMES.tobytes())
    return folder / "a.h5"


def odd_tiff(folder, code):
    with tifffile.TiffFile(forms.tiff(folder / "a.tif", FRAMES, compression="zlib"), mode="r+") as tiff:
        for page in tiff.pages:
            page.tags["Compression"].overwrite(code)
    return folder / "a.tif"


def odd_zarr(folder, version):
    zarr.create_array(folder / "a.zarr", data=FRAMES, zarr_format=version)
    record = folder / "a.zarr" / ("zarr.json" if version == 3 else ".zarray")
    record.write_text(record.read_text().replace("zstd", "squash").replace("blosc", "squash"))
    return record.parent


def odd_npz(folder):
    data = bytearray(forms.npz(folder / "a.npz", FRAMES, compress=True).read_bytes())
    data[data.rindex(b"PK\1\2") + 10] = 9  # Deflate64
    (folder / "a.npz").write_bytes(data)
    return folder / "a.npz"


def odd_bmp(folder):
    for path in forms.pictures(folder, FRAMES.astype("u1"), "{}.bmp").iterdir():
        path.write_bytes(path.read_bytes()[:30] + b"\5" + path.read_bytes()[31:])
    return folder


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (odd_hdf5, "39999"),
        (lambda d: odd_tiff(d, 32809), "THUNDERSCAN"),
        (lambda d: odd_tiff(d, 60123), "60123"),
        (lambda d: odd_zarr(d, 2), "squash"),
        (lambda d: odd_zarr(d, 3), "squash"),
        (odd_npz, "compression"),
        (odd_bmp, "BMP compression"),
    ],
)
def test_a_missing_codec_is_not_damage(write, words, tmp_path):
    with pytest.raises(InputError, match=f"needs a codec.*{words}"):
        np.asarray(open_stack(write(tmp_path)).frames)


def behind_a_user_block(folder):
    with h5py.File(folder / "a.h5", "w", userblock_size=2048) as file:
        file["d"] = vendors.FRAMES
    return folder / "a.h5"


@pytest.mark.parametrize(
    "write",
    [
        *(behind_a_user_block, vendors.lif, vendors.czi, vendors.sif),
        lambda d: forms.hdf5(d / "a.h5", d=vendors.FRAMES),
        lambda d: forms.npz(d / "a.npz", vendors.FRAMES),
    ],
)
def test_an_unknown_suffix(write, tmp_path):
    path = write(tmp_path).rename(tmp_path / "a.nwb")
    scipy.io.savemat(tmp_path / "plot.fig", {"drawn": FOCUS})
    for found in (open_stack(path).frames, open_stack(tmp_path).frames, *batched(tmp_path)):
        assert_array_equal(found, vendors.FRAMES)


@pytest.mark.parametrize("top", [None, "a.ome.zarr"])
@pytest.mark.parametrize("version", [2, 3])
def test_zipped_zarr(version, top, tmp_path):
    stack = open_stack(zipped(vendors.ome_zarr(tmp_path, version=version, planned=9), top))
    assert_array_equal(stack.frames, vendors.FRAMES)
    assert (stack.name, stack.calibration.pixel_size) == ("a", (0.5, 0.25))


def test_a_zipped_group(tmp_path):
    path = zipped(zarr_group(tmp_path / "a.zarr", **{"day/focus": FOCUS, "day/movie": FRAMES}), "a.zarr")
    assert_same_stacks(batched(path), [FOCUS, FRAMES])
    assert_array_equal(open_stack(path, variable="day/focus").frames, FOCUS)


def test_another_zip_is_no_damaged_recording(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes.txt", "nothing")
    with pytest.raises(InputError, match="is not a TIFF"):
        open_stack(tmp_path / "a.zip")


def test_older_ome_zarr_with_nested_chunks_that_it_does_not_declare(tmp_path):
    path = zarr_group(tmp_path / "a.zarr", [{"datasets": [{"path": "0"}]}], **{"0": MOVIE[:, :, None]})
    for chunk in list(path.glob("0/[0-9]*")):
        (nested := path / "0" / chunk.name.replace(".", "/")).parent.mkdir(parents=True)
        chunk.rename(nested)
    record = json.loads((path / "0/.zarray").read_text())
    del record["dimension_separator"]
    (path / "0/.zarray").write_text(json.dumps(record))
    assert_array_equal(open_stack(path, select={"C": 1}).frames, MOVIE[:, 1])


def test_an_ndtiff_datasets_top_folder(tmp_path):
    (folder := tmp_path / "run" / "Full resolution").mkdir(parents=True)
    forms.pages(folder / "run_NDTiffStack.tif", FRAMES)
    assert open_stack(folder.parent).name == "run"
    assert_same_stacks(batched(tmp_path), [FRAMES])


@pytest.mark.parametrize("name", ["t{t}/{level}", "t{t}/s{level}", "level_{level}/frame{t}"])
@pytest.mark.parametrize("write", [forms.hdf5, zarr_group])
def test_a_pyramid_for_each_time_point(write, name, tmp_path):
    levels = {name.format(t=t, level=n): FOCUS[t, :: 2**n, :: 2**n] for t, n in np.ndindex(6, 3)}
    assert_same_stacks(batched(write(tmp_path / "a.data", **levels)), [FOCUS])


@pytest.mark.parametrize("slices", [1, 2])
def test_imaris_pyramids_lose_their_padding(slices, tmp_path):
    with h5py.File(tmp_path / "a.ims", "w") as file:
        for level, t in np.ndindex(2, 12):
            pixels = MOVIE[t, :slices, :: 2**level, :: 2**level]
            group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel 0")
            group.create_dataset("Data", data=np.pad(pixels, [(0, 2), (0, 6), (0, 2)]), chunks=(2, 8, 8))
            for axis, size in zip("ZYX", pixels.shape, strict=True):
                group.attrs[f"ImageSize{axis}"] = np.array(list(str(size)), "S1")
    assert_same_stacks(batched(tmp_path / "a.ims"), MOVIE.swapaxes(0, 1)[:slices])


@pytest.mark.parametrize("ome", [False, True])
def test_a_tiff_with_a_pyramid_for_each_page(ome, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=ome) as writer:
        for frame in FRAMES:
            writer.write(frame, subifds=1)
            writer.write(frame[::2, ::2], subfiletype=1)
    assert_array_equal(open_stack(tmp_path / "a.tif").frames, FRAMES)


@pytest.mark.parametrize("shards", [None, (1, 4, 18, 22)])
def test_an_aborted_zarr_reads_only_what_was_written(shards, tmp_path, monkeypatch):
    from napari_iclass.io.formats import ome_zarr

    frames = MOVIE.swapaxes(0, 1).copy()
    frames[:, 3] = 0  # which gets no chunk either
    options = {"dtype": "u2", "chunks": (1, 1, 18, 22), "shards": shards, "dimension_names": list("ctyx")}
    zarr.create_array(tmp_path / "a.zarr", shape=(2, 500, 18, 22), **options)[:, :11] = frames[:, :11]
    reads, read = [], ome_zarr._slice
    monkeypatch.setattr(ome_zarr, "_slice", lambda *arguments: reads.append(1) or read(*arguments))
    dataset = open_dataset(tmp_path / "a.zarr")
    assert 0 < len(reads) <= 4
    for channel in range(2):
        assert_array_equal(dataset.stack({"C": channel}).frames, frames[channel, :11])


@pytest.mark.parametrize("chunks", [(1, 7, 9), (4, 5, 100), (3, 100, 2)])
@pytest.mark.parametrize(("dtype", "shuffle"), [(">u2", True), ("f8", False)])
def test_deflated_chunks_that_overhang_or_were_never_written(chunks, dtype, shuffle, tmp_path):
    options = {
        "chunks": chunks,
        "maxshape": (None,) * 3,
        "compression": 1,
        "shuffle": shuffle,
        "fillvalue": 7,
    }
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("d", FRAMES.shape, dtype, **options)
        data[:-1], data[-1, :5], data.attrs["axes"] = FRAMES[:-1], FRAMES[-1, :5], "tyx"
        expected = data[:]
    assert_array_equal(open_stack(tmp_path / "a.h5").frames, expected)
