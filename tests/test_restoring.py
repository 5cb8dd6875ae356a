"""Films of results, and new frames restored with a known PSF."""

import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile

from benchmarks.quality import dim_over_bright
from napari_iclass import IClassError, Settings, load_result, open_stack, reconstruct, restore
from napari_iclass.batch import run_batch
from napari_iclass.cli import main
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.similarity import score
from napari_iclass.errors import PsfWarning, ResultExistsError, SaveError
from napari_iclass.io.stack import Provenance
from napari_iclass.simulation import Scene, simulate
from tests.film_scenes import MOVING, film_score, filmed, swimmers
from tests.scenes import assert_close, solved

FIXTURES = Path(__file__).parent / "io/saving/fixtures"


def bead():
    psf = swimmers().psf
    return np.random.default_rng(0).poisson(np.roll(psf, (9, -6), (0, 1)) * (20_000 / psf.max()) + 100)


def write(path, pixels, microns=0.5):
    axes = "TYX"[-pixels.ndim :]
    options = {"imagej": True, "resolution": (1 / microns,) * 2, "metadata": {"axes": axes, "unit": "um"}}
    tifffile.imwrite(path, pixels.astype("u2"), **options)
    return str(path)


@pytest.mark.parametrize("psf", [bead, filmed, lambda: solved(halo=10)], ids=["bead", "film", "speckle-lit"])
def test_a_known_psf_restores_another_sample(psf):
    sample = swimmers(target="filaments")
    assert film_score(restore(sample.frames[:3], psf()), sample.film[:3]) > 0.85


def test_one_frame_or_a_crop_will_do():
    sample, crop = swimmers(), np.s_[10:80, 20:]
    frame = sample.frames[0][crop].astype(float)
    frame[30, 30] = np.nan
    found = np.asarray(restore(frame, filmed()))
    assert film_score([found], [sample.film[0][crop]]) > 0.8


def test_it_is_linear_in_brightness():
    frame = swimmers().frames[0].astype(float)
    expected = np.asarray(restore(frame, bead()))
    for factor in (0, 7, 1e30):
        assert_close(np.asarray(restore(factor * frame, bead())), factor * expected)


def test_a_low_passed_result_shrinks_the_frames():
    sample = swimmers(pupil=0.1, halo=24, shape=(160, 160))
    result = reconstruct(sample.frames, MOVING.replace(low_pass=0.5))
    assert film_score(restore(sample.frames, result), result.film) > 0.95


def test_it_says_when_the_scatterer_was_touched():
    frames = np.concatenate([swimmers().frames[:4], swimmers(seed=1).frames[:4]])
    with pytest.warns(PsfWarning, match="does not fit 4 of the 8 frames.*first frame 4"):
        restore(frames, filmed())


def test_it_says_when_the_psf_is_turned():
    with pytest.warns(PsfWarning, match="turned by 180°"):
        restore(swimmers().frames, bead()[::-1, ::-1])


def steady(**fields):
    """One frame under even light, the sample, and a picture of the PSF."""
    simulation = simulate(Scene(frames=1, even_light=True, **fields))
    picture = np.random.default_rng(0).poisson(simulation.psf.clip(0) * (20_000 / simulation.psf.max()) + 100)
    return simulation.frames[0], simulation.truth, picture


def test_oversampled_frames_pass_with_their_own_psf_alone():
    fields = {"target": "cells", "shape": (192, 192), "pupil": 0.055, "halo": 24, "photons": 20_000}
    frame, _, picture = steady(**fields)
    restore(frame, picture)
    with pytest.warns(PsfWarning, match="does not fit"):
        restore(frame, steady(**fields, seed=1)[2])


@pytest.mark.parametrize(
    "dark", [100, np.full((128, 128), 100), np.full((3, 128, 128), 100)], ids=["level", "frame", "stack"]
)
def test_a_known_dark_level_gives_a_continuous_sample_its_true_brightness(dark):
    frame, truth, picture = steady(target="tissue", shape=(128, 128), fill=1.3, halo=8, photons=30_000)
    found = np.asarray(restore(frame, picture, dark=dark))
    assert found.mean() == pytest.approx(frame.mean() - 100, rel=0.03)
    assert dim_over_bright(found, truth) == pytest.approx(dim_over_bright(truth, truth), abs=0.05)


def test_an_unknown_dark_level_erases_none_of_a_continuous_sample():
    frame, truth, picture = steady(target="tissue", shape=(128, 128), fill=1.3, halo=8, photons=30_000)
    found = np.asarray(restore(frame, picture))
    assert np.mean(found == 0) < 0.1
    assert score(found, truth) > 0.85


@pytest.mark.parametrize("level", [0, 100])
def test_a_dropped_frame_changes_no_other(level):
    frames = swimmers().frames[:5].copy()
    whole = np.asarray(restore(frames, bead())[0])
    frames[2] = np.random.default_rng(0).poisson(level, frames[2].shape)
    assert np.abs(restore(frames, bead())[0] - whole).sum() < 0.02 * whole.sum()


def test_sigma_is_that_of_the_results_own_film():
    frames, result = swimmers().frames, filmed()
    sharp, usual, smooth = (
        np.asarray(restore(frames[0], result, sigma=result.sigma * each)) for each in (0.3, 1, 10)
    )
    assert np.array_equal(usual, restore(frames[0], result).compute())
    assert sharp.std() > usual.std() > 1.5 * smooth.std()
    assert score(smooth, result.film_frame(0, result.sigma * 10)) > 0.99


def test_restored_frames_can_be_sent_to_a_worker():
    film = restore(swimmers().frames[:2], bead(), sigma=0.1)
    assert np.array_equal(pickle.loads(pickle.dumps(film)).compute(), film.compute())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": 0}, "must be above 0"),
        ({"dark": np.nan}, "dark cannot be nan"),
        ({"dark": "dark.tif"}, "dark cannot be 'dark.tif'"),
        ({"dark": np.ones((64, 64))}, "dark frame is 64×64 pixels, but the frames are 96×96"),
    ],
)
def test_a_bad_sigma_or_dark_is_refused(options, words):
    with pytest.raises(IClassError, match=words):
        restore(swimmers().frames, bead(), **options)


@pytest.mark.parametrize(
    ("frames", "psf", "words"),
    [
        (np.ones((2, 192, 192)), filmed, "camera of 96×96"),
        (np.ones((2, 16, 16)), filmed, "too little of this PSF's halo"),
        (np.ones((2, 2, 96, 96)), filmed, "cannot have shape"),
        (np.ones((96, 96)), lambda: np.ones((96, 96)), "blank"),
        (np.ones((96, 96)), lambda: "bead.tif", "use open_stack"),
        (np.ones((96, 96)), lambda: replace(filmed(), settings=Settings(tile=64)), "one fixed PSF"),
    ],
)
def test_what_cannot_match_is_refused(frames, psf, words):
    with pytest.raises(IClassError, match=words):
        restore(frames, psf())


def test_pixel_sizes_are_compared_across_units(tmp_path):
    stack = open_stack(write(tmp_path / "film.tif", swimmers().frames))
    same, other = (Provenance(calibration=Calibration((size, size), "nm")) for size in (500, 250))
    assert restore(stack, replace(filmed(), origin=same)).shape == stack.frames.shape
    with pytest.raises(IClassError, match=r"0\.5×0\.5 µm, but the PSF's are 0\.25×0\.25"):
        restore(stack, replace(filmed(), origin=other))


def test_memory_does_not_grow_with_the_film():
    frames = da.broadcast_to(da.from_array(swimmers().frames[0]), (20_000, 96, 96), chunks=(100, 96, 96))
    picture = bead()
    tracemalloc.start()
    restore(frames, picture)[-1].compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.nbytes / 10


def test_a_speckle_lit_result_has_a_film_too():
    result = solved(halo=10)
    assert np.corrcoef(np.asarray(result.film).mean(0).ravel(), result.image().ravel())[0, 1] > 0.9


def test_a_result_says_why_it_has_no_film():
    with pytest.raises(IClassError, match="source stack"):
        pickle.loads(pickle.dumps(filmed())).film_frame(0)
    with pytest.raises(IClassError, match="no frame 12"):
        filmed().film_frame(12)
    assert "SVD" in replace(solved(), settings=Settings(svd=(0, 5))).lacks("film")
    assert "one fixed PSF" in replace(solved(), settings=Settings(scatterer="changing")).lacks("film")


@pytest.mark.filterwarnings("ignore::napari_iclass.errors.PsfWarning")
@pytest.mark.parametrize("version", ["result-v1", "result-v2"])
def test_results_of_earlier_formats_give_a_psf(version):
    result = load_result(FIXTURES / version)
    psf = result.solutions[0].psf
    if result.lacks("psf"):
        assert result.tiled
    else:
        found = np.asarray(restore(result.psf if psf is None else psf, result))
        assert np.unravel_index(found.argmax(), found.shape) == tuple(side // 2 for side in found.shape)


@pytest.mark.parametrize("name", ["film.tif", "film.zarr"])
def test_a_film_is_saved_calibrated_and_all_or_nothing(tmp_path, name):
    result = filmed().solved(filmed().solutions)
    result.calibration, path = Calibration((0.5, 0.25), "µm"), tmp_path / name
    result.save_film(path)

    def cancel(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(ResultExistsError):
        result.save_film(path)
    with pytest.raises(KeyboardInterrupt):
        result.save_film(path, 5, overwrite=True, progress=cancel)
    saved = open_stack(path)
    assert list(tmp_path.iterdir()) == [path]
    assert (saved.calibration.pixel_size, saved.calibration.unit) == ((0.5, 0.25), "µm")
    assert np.array_equal(saved.frames.compute(), result.film.compute())
    result.save_film(path, 5, overwrite=True)
    assert np.array_equal(open_stack(path).frames[0].compute(), result.film_frame(0, 5))


def test_anothers_zarr_is_never_replaced(tmp_path):
    (tmp_path / "theirs.zarr/0").mkdir(parents=True)
    (tmp_path / "theirs.zarr/zarr.json").write_text("{}")
    with pytest.raises(SaveError, match="never overwritten"):
        filmed().save_film(tmp_path / "theirs.zarr", overwrite=True)


def test_the_commands_write_films(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sample = swimmers()
    write("raw.tif", sample.frames)
    write("one.tif", swimmers(seed=1).frames[0])
    write("bead.tif", bead())
    write("coarse.tif", bead(), microns=1)
    assert main(["run", "raw.tif", "--sample", "moving", "-o", "result", "--film", "result/iclass.tif"]) == 1
    assert main(["run", "raw.tif", "--sample", "moving", "-o", "result", "--film", "film.zarr"]) == 0
    assert np.array_equal(open_stack("film.zarr").frames.compute(), load_result("result").film.compute())
    assert main(["restore", "raw.tif", "--psf", "bead.tif", "-o", "again.tif"]) == 0
    assert film_score(tifffile.imread("again.tif"), sample.film) > 0.9
    write("dark.tif", np.full((96, 96), 90))
    expected = restore(sample.frames, bead(), sigma=0.2, dark=90)
    for dark in ("90", "dark.tif"):
        options = "--sigma", "0.2", "--dark", dark, "--overwrite"
        assert main(["restore", "raw.tif", "--psf", "bead.tif", "-o", "tuned.tif", *options]) == 0
        assert_close(tifffile.imread("tuned.tif"), expected.compute())
    assert (
        main(
            ["restore", "raw.tif", "--psf", "bead.tif", "--dark", "dark.tif", "-o", "dark.tif", "--overwrite"]
        )
        == 1
    )
    assert main(["restore", "raw.tif", "--psf", "coarse.tif", "-o", "never.tif"]) == 1
    assert main(["restore", "raw.tif", "--psf", "bead.tif", "-o", "raw.tif", "--overwrite"]) == 1
    assert "does not fit" not in capsys.readouterr().err
    assert main(["restore", "one.tif", "--psf", "result", "-o", "single.tif"]) == 0
    assert "does not fit" in capsys.readouterr().err


def test_a_batch_adds_films_to_finished_results(tmp_path):
    stack = write(tmp_path / "raw.tif", swimmers().frames)
    run_batch(stack, tmp_path / "out", MOVING)
    (outcome,) = run_batch(stack, tmp_path / "out", MOVING, film="tif")
    assert outcome.status == "skipped"
    assert film_score(tifffile.imread(outcome.folder / "film.tif"), swimmers().film) > 0.85
