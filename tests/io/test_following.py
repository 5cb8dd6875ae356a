"""Following sources that are written a piece at a time. Each look is made by hand, so nothing is timed."""

import io
import threading

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from napari_iclass.errors import InputError
from napari_iclass.io.following import Follower

FRAMES = np.random.default_rng(0).integers(100, 4000, (5, 48, 64), "u2")


def encoded(frame, suffix):
    file = io.BytesIO()
    if suffix == "png":
        Image.fromarray(frame).save(file, "png")
    else:
        tifffile.imwrite(file, frame, compression="zlib" if suffix == "tiff" else None)
    return file.getvalue()


# Each writer stops, by yielding, in the middle of every frame and after it.


def folder(suffix):
    def write(path, frames):
        path.mkdir()
        for number, frame in enumerate(frames):
            data = encoded(frame, suffix)
            for length in (0, 5, len(data) // 2, len(data) - 40, len(data)):
                (path / f"frame_{number + 8}.{suffix}").write_bytes(data[:length])
                yield

    return write


def appended_tiff(path, frames):
    for frame in frames:
        tifffile.imwrite(path, frame, append=True)
        data = path.read_bytes()
        path.write_bytes(data[: -frame.nbytes // 2])
        yield
        path.write_bytes(data)
        yield


def open_tiff(path, frames):
    with tifffile.TiffWriter(path) as writer:
        for frame in frames:
            writer.write(frame, contiguous=True)
            writer.filehandle.flush()
            yield


def in_halves(array, frames, grow=False):
    for number, frame in enumerate(frames):
        if grow:
            array.resize((number + 1, *frame.shape))
            yield
        for rows in (np.s_[:24], np.s_[24:]):
            array[number, rows] = frame[rows]
            yield


def reserved_tiff(path, frames):
    return in_halves(tifffile.memmap(path, shape=(20, *frames.shape[1:]), dtype=frames.dtype), frames)


def zarr_of(length):
    def write(path, frames):
        array = zarr.create_array(path, shape=(length, 48, 64), chunks=(1, 24, 32), dtype=frames.dtype)
        return in_halves(array, frames, grow=length == 0)

    return write


WRITERS = {
    "raw": folder("tif"),
    "compressed": folder("tiff"),
    "pictures": folder("png"),
    "appended.tif": appended_tiff,
    "open.tif": open_tiff,
    "reserved.tif": reserved_tiff,
    "resized.zarr": zarr_of(0),
    "reserved.zarr": zarr_of(40),
}


def followed(path, write, frames):
    follower = Follower(path)
    given = list(follower.poll())
    assert "not found" in follower.problem
    for _ in write(path, frames):
        given += [*follower.poll(), *follower.poll()]
    return given


@pytest.mark.parametrize("name", WRITERS)
def test_every_frame_comes_once_whole_and_in_order(name, tmp_path):
    np.testing.assert_array_equal(followed(tmp_path / name, WRITERS[name], FRAMES), FRAMES)


def test_a_blank_border_and_a_blank_frame_are_not_taken_for_unwritten_room(tmp_path):
    frames = FRAMES.copy()
    frames[:, :10], frames[3] = 0, 0
    np.testing.assert_array_equal(followed(tmp_path / "a.tif", reserved_tiff, frames), frames)


def test_a_channel_is_followed_with_its_calibration_and_the_source_is_untouched(tmp_path):
    path, channels = tmp_path / "a.tif", np.stack([FRAMES[::-1], FRAMES], 1)
    tifffile.imwrite(path, channels, imagej=True, resolution=(2, 2), metadata={"axes": "TCYX", "unit": "um"})
    before = path.stat().st_mtime_ns
    unchosen, follower = Follower(path), Follower(path, {"C": 1})
    assert not list(unchosen.frames(idle=0))
    assert "select an index" in unchosen.problem
    np.testing.assert_array_equal(list(follower.frames(idle=0)), FRAMES)
    assert follower.origin.calibration.pixel_size == (0.5, 0.5)
    assert (list(tmp_path.iterdir()), path.stat().st_mtime_ns) == ([path], before)


def test_another_recording_in_its_place_is_an_error(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[:2])
    follower = Follower(tmp_path / "a.tif")
    assert len(list(follower.poll())) == 2
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[::-1])
    with pytest.raises(InputError, match="first 2 frames of a have changed"):
        list(follower.poll())


def test_another_thread_can_end_the_wait(tmp_path):
    follower = Follower(tmp_path / "never.tif")
    threading.Timer(0.05, follower.cancel).start()
    assert list(follower.frames()) == []
