"""An aborted recording opens with its whole frames and a note, and never with a wrong frame."""

import os

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from napari_iclass.errors import InputError
from napari_iclass.io.stack import open_stack
from tests.io import stack_forms as forms
from tests.io.stack_forms import FORMS, random_frames
from tests.io.writers import ndtiff_writer, ome_writer

FRAMES, OTHERS = random_frames((2, 8, 40, 50))
ONE_FILE = [
    *(
        "clean",
        "no metadata",
        "bigtiff",
        "deflate",
        "tiled",
        "one directory",
        "imagej",
        "imagej over 4 GB",
        "ome",
    ),
    *("micro-manager", "scanimage", "metamorph", "appended frames", "npy", "mat v5", "mat v7", "mat v7.3"),
    *("npz", "npz compressed", "npz of frames", "npz of compressed frames", "hdf5", "hdf5 of frames"),
]


def cut(path, lost):
    os.truncate(path, path.stat().st_size - lost)
    return path


@pytest.mark.parametrize("form", [*ONE_FILE, "npy fortran", "hdf5 chunked", "cells v5", "cells v7.3"])
def test_a_cut_anywhere_is_never_silent(form, tmp_path):
    path = FORMS[form](tmp_path, FRAMES)
    data = path.read_bytes()
    for size in np.random.default_rng(0).integers(1, len(data), 10):
        path.write_bytes(data[:size])
        try:
            stack = open_stack(path)
        except InputError:
            continue
        assert_array_equal(stack.frames, FRAMES[: len(stack.frames)] if stack.notes else FRAMES)


@pytest.mark.parametrize("form", ONE_FILE)
def test_the_whole_frames_are_kept(form, tmp_path):
    path = FORMS[form](tmp_path, FRAMES)
    stack = open_stack(cut(path, int(0.3 * path.stat().st_size)))
    assert len(stack.frames) >= 4
    assert_array_equal(stack.frames, FRAMES[: len(stack.frames)])
    assert "cut short" in " ".join(stack.notes)


def test_channels_stay_apart_in_a_cut_file(tmp_path):
    path = forms.tiff(
        tmp_path / "a.tif", np.stack([FRAMES, OTHERS], 1), imagej=True, metadata={"axes": "TCYX"}
    )
    os.truncate(path, int(11.5 * FRAMES[0].nbytes))
    assert_array_equal(open_stack(path, select={"C": 0}).frames, FRAMES[:6])
    assert_array_equal(open_stack(path, select={"C": 1}).frames, OTHERS[:5])


def test_the_loss_of_the_metadata_that_kept_channels_apart_is_reported(tmp_path):
    path = forms.tiff(tmp_path / "a.ome.tif", np.stack([FRAMES, OTHERS], 1), metadata={"axes": "TCYX"})
    assert "any channels or slices were taken as frames" in " ".join(open_stack(cut(path, 9000)).notes)


@pytest.mark.parametrize("kind", [{}, {"shaped": False}, {"imagej": True}])
def test_a_writer_that_never_closed_its_file(kind, tmp_path):
    with tifffile.TiffWriter(tmp_path / "open.tif", **kind) as writer:
        for frame in FRAMES:
            writer.write(frame, contiguous=True)
        writer.filehandle.flush()
        (tmp_path / "a.tif").write_bytes((tmp_path / "open.tif").read_bytes())
        stack = open_stack(tmp_path / "open.tif")
        writer.write(OTHERS[0], contiguous=True)
        writer.filehandle.flush()
        assert_array_equal(stack.frames, FRAMES)  # though the file has grown since
    assert_array_equal(open_stack(tmp_path / "a.tif").frames, FRAMES)


def test_room_that_was_reserved_for_frames_is_not_read_as_zeros(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("movie", (100, 40, 50), "u2", chunks=(1, 20, 50))[:8] = FRAMES
    stack = open_stack(tmp_path / "a.h5")
    assert_array_equal(stack.frames, FRAMES)
    assert "cut short" in stack.notes[0]


@pytest.mark.parametrize("kept", [0, 3, 2000])
@pytest.mark.parametrize("form", ["folder", "pngs", "ome set"])
def test_a_spoilt_last_file(form, kept, tmp_path):
    last = max(FORMS[form](tmp_path, FRAMES).iterdir())
    os.truncate(last, kept)
    stack = open_stack(tmp_path)
    assert_array_equal(stack.frames, FRAMES[:-1])
    assert last.name in " ".join(stack.notes) or "missing" in stack.notes[0]


@pytest.mark.parametrize("fault", ["empty", "zeros", "absent"])
def test_a_file_that_is_lost_within_a_series_keeps_its_place(fault, tmp_path):
    for channel, frames in enumerate((FRAMES, OTHERS)):
        forms.numbered(tmp_path, frames, f"ch{channel}_{{}}.tif")
        (tmp_path / f"ch{channel}_8.tif").touch()
    lost = tmp_path / "ch0_3.tif"
    lost.unlink() if fault == "absent" else lost.write_bytes(bytes(5000 * (fault == "zeros")))
    assert_array_equal(open_stack(tmp_path, select={"C": 1}).frames, OTHERS)
    stack = open_stack(tmp_path, select={"C": 0})
    assert_array_equal(stack.frames, np.delete(FRAMES, 3, 0))
    assert stack.calibration.frame_numbers(range(7)) == [0, 1, 2, 4, 5, 6, 7]
    assert ("frames 3" if fault == "absent" else lost.name) in " ".join(stack.notes)


def test_a_cut_picture_within_a_series(tmp_path):
    lost = cut(sorted(FORMS["pngs"](tmp_path, FRAMES).iterdir())[2], 500)
    stack = open_stack(tmp_path)
    assert_array_equal(stack.frames, np.delete(FRAMES, 2, 0))
    assert lost.name in stack.notes[0]


@pytest.mark.parametrize("times", [150, None])
@pytest.mark.parametrize("kind", ["channel", "position"])
def test_an_ome_tiff_that_was_never_closed(kind, times, tmp_path):
    with ome_writer(tmp_path / "a.ome.tiff", FRAMES.shape[1:], times, kind) as append:
        for frame in [*np.stack([FRAMES, OTHERS], 1).reshape(16, 40, 50)][:-1]:
            append(frame)
        for index, frames in enumerate((FRAMES, OTHERS[:-1])):
            stack = open_stack(next(tmp_path.iterdir()), select={kind: index})
            assert_array_equal(stack.frames, frames)
            assert "cut short" in stack.notes[0]
            assert stack.calibration.pixel_size == (0.5, 0.5)


@pytest.mark.parametrize("index_bytes", [0, 350, 10_000])
@pytest.mark.parametrize("named", [True, False])
def test_ndtiff_beyond_the_end_of_its_index(named, index_bytes, tmp_path):
    with ndtiff_writer(tmp_path, FRAMES.shape[1:], channels=["GFP", "DAPI"], named=named) as append:
        for frame in (pages := np.stack([FRAMES, OTHERS], 1).reshape(16, 40, 50)):
            append(frame)
    index = tmp_path / "NDTiff.index"
    index.write_bytes(index.read_bytes()[:index_bytes])
    if named or index_bytes:
        stack = open_stack(tmp_path, select={"C": 1})
        assert_array_equal(stack.frames, OTHERS)
        assert bool(stack.notes) == (index_bytes < 10_000)
    else:
        assert_array_equal((stack := open_stack(tmp_path)).frames, pages)
        assert "every page was taken as a frame" in " ".join(stack.notes)


def test_an_ndtiff_page_whose_room_was_not_filled_is_left_out(tmp_path):
    with ndtiff_writer(tmp_path, FRAMES.shape[1:]) as append:
        for frame in FRAMES:
            append(frame)
    os.truncate(tmp_path / "NDTiff.index", 0)
    os.truncate(cut(tmp_path / "NDTiffStack.tif", 1000), 10**6)
    assert_array_equal(open_stack(tmp_path).frames, FRAMES[:-1])


@pytest.mark.parametrize("options", [{}, {"compression": "gzip", "shuffle": True}])
def test_hdf5_that_was_never_closed_in_swmr_mode(options, tmp_path):
    with h5py.File(tmp_path / "open.h5", "w", libver="latest") as file:
        data = file.create_dataset(
            "d", (0, 40, 50), "u2", maxshape=(None, 40, 50), chunks=(1, 20, 50), **options
        )
        file.swmr_mode = True
        data.resize(9, 0)
        data[:8], data[8, :20] = FRAMES, OTHERS[0, :20]
        data.flush()
        (tmp_path / "a.h5").write_bytes((tmp_path / "open.h5").read_bytes())
    stack = open_stack(tmp_path / "a.h5")
    assert_array_equal(stack.frames, FRAMES)
    assert "cut short" in stack.notes[0]


@pytest.mark.parametrize("counted", [0, 5])
def test_frames_appended_to_an_npy_file_but_not_a_second_array(counted, tmp_path):
    with (tmp_path / "a.npy").open("wb") as appended, (tmp_path / "b.npy").open("wb") as two:
        np.save(appended, FRAMES[:counted])
        appended.write(FRAMES[counted:].tobytes() + bytes(100))
        np.save(two, FRAMES)
        np.save(two, OTHERS)
    assert_array_equal((stack := open_stack(tmp_path / "a.npy")).frames, FRAMES)
    assert f"counts {counted} frames" in stack.notes[0]
    assert_array_equal(open_stack(tmp_path / "b.npy").frames, FRAMES)
