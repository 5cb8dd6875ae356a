"""A saved film is data for traces: it keeps its timing and its place, and is never stale."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import ome_types
import pytest
import tifffile
from numpy.testing import assert_array_equal

from napari_iclass import Settings, load_result, open_stack, reconstruct
from napari_iclass.backends.stores import ScratchStore
from napari_iclass.backends.threads import ignore_progress
from napari_iclass.batch import run_batch
from napari_iclass.core.calibration import Calibration
from napari_iclass.io import atomic
from napari_iclass.io.saving.film import LazyFilm, TimedFilm, write_film
from napari_iclass.io.saving.images import save_tiff
from napari_iclass.io.stack import Provenance
from tests.stack_files import small_frames

NAMES = ["film.tif", "film.ome.tif", "film.zarr"]
QUICK = Settings(iterations=2, device="cpu")
PIXELS = np.random.default_rng(0).random((4, 20, 24), np.float32)


@cache
def solved():
    """Of frames 1, 3, … 11, of which 5 and 11 are blank."""
    frames = np.random.default_rng(0).poisson(small_frames(side=32)[0], (12, 32, 32))
    frames[[5, 11]] = 0
    origin = Provenance(calibration=Calibration((0.5, 0.25), "µm", interval=0.05))
    settings = QUICK.replace(frame_range=(1, 12), frame_step=2, crop=(4, 32, 8, 32))
    return reconstruct(frames, settings, origin=origin)


def write(path, calibration, chosen=range(4)):
    film = TimedFilm.of(LazyFilm(PIXELS.__getitem__, 4, (20, 24)), calibration, chosen)
    write_film(film, path, overwrite=True, progress=ignore_progress)
    return open_stack(path)


@pytest.mark.parametrize("name", NAMES)
def test_frames_keep_their_times_and_their_place(name, tmp_path):
    saved = open_stack(solved().save_film(tmp_path / name))
    assert solved().frame_numbers == [1, 3, 7, 9]
    assert_array_equal(saved.frames, np.insert(np.asarray(solved().film), [2, 4], 0, axis=0))
    assert (saved.calibration, saved.notes) == (Calibration((0.5, 0.25), "µm", (2, 2), 0.1), ())


def test_other_programs_find_the_timing(tmp_path):
    imagej, ome, zarr = (solved().save_film(tmp_path / name) for name in NAMES)
    with tifffile.TiffFile(imagej) as tiff:
        assert tiff.imagej_metadata["finterval"] == 0.1
        assert tiff.imagej_metadata["Labels"][1:3] == ["frame 3", "frame 5, left out"]
    pixels = ome_types.from_tiff(ome, validate=True).images[0].pixels
    assert (pixels.size_t, pixels.time_increment, pixels.planes[0].position_x) == (6, 0.1, 2)
    attributes = json.loads((zarr / "zarr.json").read_text("utf-8"))["attributes"]
    scale, shift = attributes["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"][0], shift["translation"][0], attributes["left_out"]) == (0.1, 0.05, [5, 11])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("unit", [None, "nm", "inch"])
def test_any_calibration_comes_back_and_frames_that_no_file_held_keep_their_place(name, unit, tmp_path):
    calibration = Calibration((2, 4), unit, (6, -8))
    saved = write(tmp_path / name, replace(calibration, gaps=(1, 2, 5)))
    assert saved.calibration == calibration
    assert_array_equal(saved.frames, np.insert(PIXELS, [1, 1, 3], 0, axis=0))


def test_planes_keep_their_origin(tmp_path):
    calibration = Calibration((0.5, 0.5), "µm", (4, 2), 0.1)
    save_tiff(tmp_path / "planes.ome.tif", PIXELS, calibration, overwrite=False, labels="abcd", axis="Z")
    assert open_stack(tmp_path / "planes.ome.tif").calibration == replace(calibration, interval=None)


def test_a_film_in_a_result_folder_goes_with_its_result(tmp_path):
    solved().save_film(tmp_path / "film.tif")
    solved().save(tmp_path, film=True, overwrite=True)
    assert len(open_stack(tmp_path / "film.tif").frames) == 6
    assert load_result(tmp_path).calibration.interval == 0.05
    solved().save(tmp_path, overwrite=True)
    assert not (tmp_path / "film.tif").exists()


@pytest.mark.parametrize("in_scratch", [False, True])
def test_a_film_travels_without_its_source(in_scratch):
    result = reconstruct(small_frames(side=32), QUICK)
    spectra = result._field.whole.spectra
    if in_scratch:
        block, spectra.store = (
            spectra.store.read(slice(None)),
            ScratchStore(spectra.count, spectra.store.shape, "c8"),
        )
        spectra.store.write(0, block)
    assert_array_equal(pickle.loads(pickle.dumps(result.film))[1:3], result.film[1:3])


def test_a_batch_removes_the_films_of_the_result_that_it_replaces_and_no_other(tmp_path):
    np.save(source := tmp_path / "a.npy", small_frames(side=32))
    for film in ("tif", "zarr"):
        (outcome,) = run_batch(source, tmp_path / "out", QUICK, film=film)
    assert len([*outcome.folder.glob("film.*")]) == 2
    run_batch(source, tmp_path / "out", QUICK.replace(iterations=1), overwrite=True)
    assert not [*outcome.folder.glob("film.*"), *outcome.folder.glob(".*")]
    tifffile.imwrite(outcome.folder / "film.tif", PIXELS[0])
    run_batch(source, tmp_path / "out", QUICK, overwrite=True)
    assert_array_equal(tifffile.imread(outcome.folder / "film.tif"), PIXELS[0])


def test_what_a_system_drops_into_a_zarr_does_not_block_overwriting(tmp_path):
    solved().save_film(path := tmp_path / "film.zarr")
    for name in (".DS_Store", "Thumbs.db", "desktop.ini", "._zarr.json", "0/c/0/.DS_Store"):
        (path / name).write_bytes(b"litter")
    solved().save_film(path, overwrite=True)
    (path / "notes.txt").touch()
    with pytest.raises(atomic.SaveError, match="never overwritten"):
        solved().save_film(path, overwrite=True)


KILLED = """
import os, sys, pathlib
from napari_iclass.io import atomic
replace = pathlib.Path.replace
pathlib.Path.replace = lambda *paths: (replace(*paths), os._exit(0))  # the earlier film is now set aside
with atomic.staging(pathlib.Path(sys.argv[1])) as new:
    new.mkdir()
"""


def test_a_later_save_clears_what_a_kill_left_but_not_a_save_that_is_running(tmp_path):
    write(earlier := tmp_path / "film.zarr", Calibration())
    subprocess.run([sys.executable, "-c", KILLED, earlier], check=True)
    assert not earlier.exists()
    with atomic.staging(tmp_path / "running") as new:
        new.touch()
        write(tmp_path / "other.tif", Calibration())
    assert {path.name for path in tmp_path.iterdir()} == {"film.zarr", "other.tif", "running"}
    assert_array_equal(open_stack(earlier).frames, PIXELS)
