"""What a result's folder holds, and what loading makes of it."""

import hashlib
import json
import math
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_iclass import Settings, __version__, iterate, load_result, open_stack, reconstruct
from napari_iclass.core.calibration import Calibration
from napari_iclass.errors import IClassError, InputError
from napari_iclass.io.saving import images, overview
from napari_iclass.io.saving.results import is_result
from napari_iclass.io.stack import Provenance, open_dataset
from tests.stack_files import PIXEL_SIZE, saved_image, small_frames, write_stack

VERSION_1 = Path(__file__).parent / "fixtures" / "result-v1"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    stack = write_stack(tmp_path_factory.mktemp("data") / "beads.tif")
    return reconstruct(open_stack(stack), Settings(crop=(2, 63, 8, 63)))


def edit(folder, change):
    document = json.loads((folder / "result.json").read_bytes())
    change(document)
    (folder / "result.json").write_text(json.dumps(document))


def test_the_tiffs_hold_the_results_images_as_float32(result, tmp_path):
    result.save(tmp_path, 0.2, "image", corrected_frames=True)
    expected = {
        "iclass": result.image(0.2, "image"),
        "confocal": result.confocal,
        "class": result.class_image,
        "phase_mask": result.phase_mask,
        "mtf": result.mtf,
        "psf": result.psf,
        "class_psf": result.class_psf,
        "agreement": result.agreement_map,
        "corrected_frames": result.corrected_frames.compute(),
    }
    assert {path.stem for path in tmp_path.glob("*.tif")} == set(expected)
    for name, image in expected.items():
        saved = tifffile.imread(tmp_path / f"{name}.tif")
        assert saved.dtype == np.float32
        np.testing.assert_array_equal(saved, image)


def test_imagej_calibration_follows_the_crop_and_the_low_pass(tmp_path):
    settings = Settings(crop=(4, 64, 16, 56), low_pass=0.5, iterations=2)
    reconstruct(open_stack(write_stack(tmp_path / "beads.tif")), settings).save(tmp_path / "out")

    def header(name):
        with tifffile.TiffFile(tmp_path / "out" / name) as tiff:
            found = tiff.imagej_metadata
            return found["unit"], pytest.approx(
                (*tiff.pages.first.resolution, found["xorigin"], found["yorigin"])
            )

    per_micron = 0.5 / PIXEL_SIZE
    assert header("iclass.tif") == ("um", (per_micron, per_micron, -8, -2))
    assert header("psf.tif") == ("um", (per_micron, per_micron, 10, 15))
    assert header("mtf.tif") == (r"1/\u00B5m", (40 * PIXEL_SIZE, 60 * PIXEL_SIZE, 10, 15))


@pytest.mark.parametrize(("size", "unit"), [(65.0, "nm"), (1.1e-7, "m"), (3.0, "Å"), (0.013, "mm")])
def test_other_units_come_back(size, unit, tmp_path):
    origin = Provenance(calibration=Calibration((size, 2 * size), unit))
    reconstruct(small_frames(), Settings(iterations=1), origin=origin).save(tmp_path)
    found = open_dataset(tmp_path / "iclass.tif").calibration
    assert (found.unit, found.pixel_size) == (unit, pytest.approx((size, 2 * size)))


def test_frames_too_large_for_plain_tiff_use_imagejs_single_header(result, tmp_path, monkeypatch):
    monkeypatch.setattr(images, "_PLAIN_TIFF_BYTES", 20_000)
    result.save(tmp_path, corrected_frames=True)
    with tifffile.TiffFile(tmp_path / "corrected_frames.tif") as tiff:
        assert len(tiff.pages) == 1
        np.testing.assert_array_equal(tiff.asarray(), result.corrected_frames)


def test_result_json_records_the_run(result, tmp_path):
    result.save(tmp_path, 0.25)
    document = json.loads((tmp_path / "result.json").read_bytes())
    assert (document["format_version"], document["package_version"]) == (4, __version__)
    assert (document["sigma"], document["reliable"]) == (0.25, result.reliable)
    assert document["settings"]["crop"] == [2, 63, 8, 63]
    assert document["source"]["paths"] == [str(result.origin.source.paths[0])]
    assert document["verdict"]["message"] == result.verdict.message
    assert len(document["patches"][0]["history"]) == result.iterations
    assert {*document["files"], "result.json"} == {path.name for path in tmp_path.iterdir()}


def test_numbers_that_are_not_finite_stay_out_of_the_json(result, tmp_path):
    patch = result.solutions[0]
    history = (replace(patch.history[0], change=math.inf, figure=np.float32("nan")),)
    replace(result, solutions=(replace(patch, history=history),)).save(tmp_path, math.inf)
    json.loads((tmp_path / "result.json").read_bytes(), parse_constant=pytest.fail)
    np.testing.assert_array_equal(load_result(tmp_path).image(), result.image(math.inf))


@pytest.mark.parametrize("reweighting", ["balanced", "image", "frames"])
def test_a_loaded_result_equals_the_one_that_was_saved(result, reweighting, tmp_path):
    result.save(tmp_path, 0.07, reweighting)
    loaded = pickle.loads(pickle.dumps(load_result(tmp_path / "result.json")))
    assert loaded.chosen == (0.07, reweighting)
    np.testing.assert_array_equal(loaded.image(), saved_image(tmp_path))
    np.testing.assert_allclose(loaded.image(0.5), result.image(0.5, reweighting), rtol=1e-4, atol=1e-2)
    for name in ("settings", "origin", "calibration", "verdict", "history", "repairs", "warnings", "shape"):
        assert getattr(loaded, name) == getattr(result, name)


def test_an_unfinished_mosaic_loads_and_its_failed_tile_is_marked(tmp_path):
    steps = iterate(small_frames(), Settings(tile=32, iterations=4))
    mosaic = [next(steps) for _ in range(5)][-1].result()
    patches = tuple(
        replace(patch, verdict=replace(patch.verdict, reliable=index != 1))
        for index, patch in enumerate(mosaic.solutions)
    )
    replace(mosaic, solutions=patches).save(tmp_path)

    loaded = load_result(tmp_path)
    assert (len(loaded.solutions), loaded.failed_tiles) == (5, [(0, 16, 32, 32)])
    np.testing.assert_array_equal(loaded.image(), saved_image(tmp_path))
    with Image.open(tmp_path / "overview.png") as picture:
        top, left = overview.MARGIN + overview.LINE, overview.PANEL + 2 * overview.MARGIN
        rows, columns = np.nonzero(
            (np.asarray(picture)[top : top + 512 - overview.LINE, left:] == overview.FAILED).all(axis=2)
        )
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (0, 255, 128, 383)


def test_a_stack_that_moved_with_its_result_is_found_and_a_missing_one_is_named(tmp_path):
    stack = write_stack(tmp_path / "before" / "raw" / "é [1].tif")
    result = reconstruct(open_stack(stack), Settings(iterations=3))
    result.save(tmp_path / "before" / "out", 0.1, "frames")
    moved = (tmp_path / "before").rename(tmp_path / "after")
    np.testing.assert_allclose(load_result(moved / "out").image(0.3), result.image(0.3, "frames"), rtol=1e-4)

    shutil.rmtree(moved / "raw")
    loaded = load_result(moved / "out")
    np.testing.assert_array_equal(loaded.image(), saved_image(moved / "out"))
    np.testing.assert_array_equal(loaded.image(0.3, "image"), result.image(0.3, "image"))
    with pytest.raises(InputError, match=r"need the source stack.*é \[1\]\.tif"):
        loaded.image(0.3)


def test_a_name_that_is_not_unicode_survives(result, tmp_path):
    replace(result, origin=Provenance("caf\udce9"), warnings=("caf\udce9",)).save(tmp_path)
    assert load_result(tmp_path).origin.name == "caf\udce9"


def test_the_version_1_fixture_still_loads():
    loaded = load_result(VERSION_1)
    assert (loaded.settings.iterations, loaded.settings.crop) == (3, (8, 24, 4, 24))
    assert (loaded.chosen, loaded.shape, loaded.frames_used) == ((0.05, "image"), (16, 20), 20)
    assert loaded.calibration == Calibration((0.25, 0.25), "µm", (2.0, 1.0))
    assert loaded.origin.source.paths == (VERSION_1.parent / "beads.tif",)
    assert [record.iteration for record in loaded.history] == [1, 2, 3]
    np.testing.assert_allclose(loaded.image(), saved_image(VERSION_1), rtol=1e-3, atol=0.1)
    np.testing.assert_array_equal(loaded.class_image, tifffile.imread(VERSION_1 / "class.tif"))


def pickled_solution(folder):
    np.savez(folder / "solution.npz", confocal=np.array([print], object))
    digest = hashlib.sha256((folder / "solution.npz").read_bytes()).hexdigest()
    edit(folder, lambda document: document["files"].update({"solution.npz": digest}))


DAMAGE = {
    "newer than.*upgrade": lambda f: edit(f, lambda d: d.update(format_version=5)),
    "no valid format_version": lambda f: edit(f, lambda d: d.pop("format_version")),
    "not a napari-iclass result": lambda f: (f / "result.json").write_text('{"accuracy": 1}'),
    "not valid JSON": lambda f: (f / "result.json").write_text('{"format": "napari-'),
    "holds no result.json": lambda f: (f / "result.json").unlink(),
    "damaged.*patches": lambda f: edit(f, lambda d: d.update(patches=[])),
    "damaged.*calibration": lambda f: edit(f, lambda d: d["calibration"].update(pixel_size=[0, 1])),
    "damaged.*shape": lambda f: edit(f, lambda d: d.update(shape=[8, 8])),
    "low_pass cannot be": lambda f: edit(f, lambda d: d["settings"].update(low_pass=7)),
    "solution.npz is missing": lambda f: (f / "solution.npz").unlink(),
    "solution.npz is damaged": lambda f: (f / "solution.npz").write_bytes(b"PK"),
    "does not hold a result's arrays": pickled_solution,
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named(message, tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "out")
    DAMAGE[message](folder)
    with pytest.raises(IClassError, match=message):
        load_result(folder)


def test_a_wrong_value_for_any_key_gives_a_user_error_or_a_working_result(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "out")
    document, refused = json.loads((folder / "result.json").read_bytes()), 0
    for owner in (document, document["patches"][0], document["source"], document["calibration"]):
        for key, good in list(owner.items()):
            for owner[key] in (None, -1, "x", [], {}, [0, 0], [0, 0, 10**12, 10**12], [10**12, 10**12]):
                (folder / "result.json").write_text(json.dumps(document))
                try:
                    assert load_result(folder).image().shape == (16, 20)
                except IClassError:
                    refused += 1
            owner[key] = good
    assert refused > 100


def test_results_are_told_from_other_things(tmp_path):
    (tmp_path / "result.json").write_text('{"accuracy": 1}')
    assert is_result(VERSION_1)
    assert is_result(str(VERSION_1 / "result.json"))
    for other in (tmp_path, tmp_path / "result.json", tmp_path / "absent", VERSION_1 / "iclass.tif"):
        assert not is_result(other)
