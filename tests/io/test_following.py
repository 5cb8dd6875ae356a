"""Following sources that are written a piece at a time. Each look is made by hand, so nothing is timed."""

import io
import threading

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from napari_iclass.io.following import Follower
from napari_iclass.io.stack import open_stack
from tests.io.writers import ndtiff_writer, ome_writer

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


def through(writer, **options):
    def write(path, frames):
        with writer(path, frames.shape[1:], **options) as append:
            for frame in frames:
                append(frame)
                yield

    return write


def swmr(path, frames):
    with h5py.File(path, "w", libver="latest") as file:
        data = file.create_dataset("d", (0, 48, 64), "u2", maxshape=(None, 48, 64), chunks=(1, 24, 64))
        file.swmr_mode = True
        for _ in in_halves(data, frames, grow=True):
            data.flush()
            yield


WRITERS = {
    "planned.ome.tiff": through(ome_writer, times=150),
    "endless.ome.tiff": through(ome_writer, times=None),
    "ndtiff": through(ndtiff_writer),
    "swmr.h5": swmr,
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
    """What is held before the writer closes its file. No look on the way may give a half-written frame."""
    follower = Follower(path)
    assert not follower.look()
    assert "not found" in follower.problem
    for _ in write(path, frames):
        follower.look()
        assert all(map(np.array_equal, follower.held, frames))
    return follower.held


@pytest.mark.parametrize("name", WRITERS)
def test_every_frame_comes_whole_and_in_order(name, tmp_path):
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
    assert not list(unchosen.changes(idle=0))
    assert "select an index" in unchosen.problem
    np.testing.assert_array_equal(list(follower.changes(idle=0)), [FRAMES])
    assert follower.origin.calibration.pixel_size == (0.5, 0.5)
    assert (list(tmp_path.iterdir()), path.stat().st_mtime_ns) == ([path], before)


def put(folder, numbers, frames=FRAMES):
    for number in numbers:
        tifffile.imwrite(folder / f"f_{number}.tif", frames[number])


def holds(follower, frames, **how):
    follower.look(**how)
    np.testing.assert_array_equal(follower.held, frames)


@pytest.mark.parametrize("late", [0, 1, 3])
def test_a_late_file_takes_its_place_and_a_snapshot_leaves(late, tmp_path):
    follower, early = Follower(tmp_path), [number for number in range(5) if number != late]
    tifffile.imwrite(tmp_path / "a snapshot.tif", FRAMES[0] + 1)
    put(tmp_path, early[:1])
    follower.look()
    put(tmp_path, early[1:])
    (tmp_path / f"f_{late}.tif").touch()
    holds(follower, FRAMES[early])
    assert f"f_{late}.tif" in " ".join(follower.origin.notes)
    put(tmp_path, [late])
    holds(follower, FRAMES)
    assert (follower.restarts, follower.origin.notes) == (0, open_stack(tmp_path).notes)


def test_files_that_are_sized_first_and_filled_in_any_order(tmp_path):
    follower = Follower(tmp_path)
    files = [tifffile.memmap(tmp_path / f"f_{n}.tif", shape=(48, 64), dtype="u2") for n in range(7)]
    for rows in (np.s_[:20], np.s_[20:]):
        for number in (2, 0, 4, 1, 3):
            files[number][rows] = FRAMES[number, rows]
            follower.look()
    holds(follower, FRAMES)
    holds(follower, FRAMES, final=True)
    assert follower.restarts == 0
    assert "blank or unreadable: frames 5, 6" in follower.origin.notes[-1]


def test_the_final_look_takes_a_clipped_last_frame_and_one_that_was_saved_again(tmp_path):
    follower, frames = Follower(tmp_path), FRAMES.copy()
    frames[-1, -1] = 4095
    put(tmp_path, range(5), frames)
    holds(follower, frames[:4])
    frames[1] += 1
    put(tmp_path, [1], frames)
    holds(follower, frames, final=True)


def test_a_restart_drops_the_earlier_recording_though_its_end_stays(tmp_path):
    follower = Follower(tmp_path)
    put(tmp_path, range(5))
    follower.look()
    for count in (1, 2, 3):
        put(tmp_path, [count - 1], FRAMES + 1)
        holds(follower, FRAMES[:count] + 1)
    holds(follower, FRAMES[:3] + 1, final=True)
    assert follower.restarts == 1
    assert "of the earlier recording: frames 3, 4" in follower.origin.notes[-1]


def test_frames_stay_while_their_files_are_moved_away(tmp_path):
    follower = Follower(tmp_path)
    put(tmp_path, range(5))
    for path in sorted(tmp_path.iterdir()):
        holds(follower, FRAMES)
        path.unlink()
    holds(follower, FRAMES, final=True)
    assert "holds no" in follower.problem


def test_a_file_that_changes_between_opening_and_reading(tmp_path, monkeypatch):
    array = tifffile.memmap(tmp_path / "a.tif", shape=FRAMES.shape, dtype="u2")

    def open_and_write(follower, usual=Follower._open):
        stack, array[:] = usual(follower), FRAMES
        return stack

    monkeypatch.setattr(Follower, "_open", open_and_write)
    holds(Follower(tmp_path / "a.tif"), FRAMES)


def test_another_thread_can_end_the_wait(tmp_path):
    follower = Follower(tmp_path / "never.tif")
    threading.Timer(0.05, follower.cancel).start()
    assert list(follower.changes()) == []
