"""The verdict goes wherever the image goes, and older results keep theirs."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_iclass import load_result, open_stack, reconstruct
from napari_iclass.batch import run_batch
from napari_iclass.io.saving import overview
from napari_iclass.io.saving.results import save_picture
from tests.scenes import recorded, solved
from tests.stack_files import PIXEL_SIZE, saved_image, write_stack

FIXTURES = Path(__file__).parent / "fixtures"
STUCK = {"period": 1, "shake": 0.5}


@pytest.mark.parametrize(
    ("options", "word", "cause"), [({}, "reliable", None), (STUCK, "not reliable", "only_shake")]
)
def test_every_tiff_and_the_overview_carry_the_verdict(options, word, cause, tmp_path):
    result = solved(**options)
    folder = result.save(tmp_path / "out")
    for path in (*folder.glob("*.tif"), save_picture(result.rendering(), tmp_path / "image.tif")):
        with tifffile.TiffFile(path) as tiff:
            found = tiff.imagej_metadata
        assert (found["verdict"], found.get("cause"), found["Info"]) == (word, cause, result.verdict.message)
    with Image.open(folder / "overview.png") as picture:
        image_panel = np.asarray(picture)[
            : overview.PANEL + overview.LINE + overview.MARGIN, overview.PANEL :
        ]
    assert (image_panel == overview.FAILED).all(axis=2).any() == bool(cause)
    assert load_result(folder).verdict == result.verdict


def test_the_batch_summary_marks_an_unreliable_stack(tmp_path):
    run_batch([write_stack(tmp_path / "stuck.tif", recorded(**STUCK).frames)], tmp_path / "out")
    with (tmp_path / "out" / "summary.csv").open(encoding="utf-8-sig") as table:
        assert [row["verdict"] for row in csv.DictReader(table)] == ["not reliable"]


def test_the_resolution_is_saved_in_the_files_unit_and_the_map_comes_back(tmp_path):
    result = reconstruct(open_stack(write_stack(tmp_path / "a.tif")))
    folder = result.save(tmp_path / "out")
    saved = json.loads((folder / "result.json").read_bytes())["resolution"]
    assert (saved["period"], saved["unit"]) == (pytest.approx(result.resolution.period * PIXEL_SIZE), "µm")
    loaded = load_result(folder)
    assert loaded.resolution == result.resolution
    np.testing.assert_array_equal(loaded.agreement_map, result.agreement_map)
    np.testing.assert_array_equal(loaded.psf, result.psf)


def test_version_1_gains_no_made_up_members_and_can_be_saved_again(tmp_path):
    old = load_result(FIXTURES / "result-v1")
    for result in (old, load_result(old.save(tmp_path))):
        assert (result.shifts, result.agreement_map, result.resolution) == (None, None, None)
        assert result.display(None, "restored") == result.display(None, "balanced")
        assert (result.verdict.cause is None) == bool(result.reliable)
        np.testing.assert_allclose(result.image(), saved_image(FIXTURES / "result-v1"), rtol=1e-3, atol=0.1)


def test_the_version_2_fixture_still_loads_whole():
    folder = FIXTURES / "result-v2"
    loaded, document = load_result(folder), json.loads((folder / "result.json").read_bytes())
    assert (loaded.reweighting, loaded.reliable) == ("restored", document["reliable"])
    assert loaded.shifts.tolist() == document["shifts"]
    assert loaded.resolution.period == document["resolution"]["pixels"]
    for name, image in (("iclass", loaded.image()), ("psf", loaded.psf), ("agreement", loaded.agreement_map)):
        saved = tifffile.imread(folder / f"{name}.tif")
        np.testing.assert_allclose(image, saved, atol=1e-4 * saved.max())


def test_the_version_3_fixture_still_loads_whole():
    folder = FIXTURES / "result-v3"
    loaded = load_result(folder)
    assert (loaded.settings.sample, loaded.reliable) == ("deep", True)
    assert [verdict.reliable for verdict in loaded.plane_verdicts] == [True, True]
    assert loaded.depths == pytest.approx([0, 8], abs=0.5)  # as it was simulated
    for name, image in (("iclass", loaded.image()), ("psf", loaded.psf), ("planes.ome", loaded.planes)):
        saved = tifffile.imread(folder / f"{name}.tif")
        np.testing.assert_allclose(image, saved, atol=1e-4 * saved.max())


def test_the_version_4_fixture_still_loads_whole():
    folder = FIXTURES / "result-v4"
    loaded, saved = load_result(folder), json.loads((folder / "result.json").read_bytes())["verdict"]
    assert (loaded.reliable, loaded.verdict.cause) == (False, "few_patterns")
    assert (loaded.verdict.seen, loaded.verdict.advice) == (saved["seen"], saved["advice"])
    assert loaded.verdict.figures == saved["figures"]
    assert loaded.verdict.figures["strong_patterns"] == 3  # as it was simulated
    for name, image in (("iclass", loaded.image()), ("psf", loaded.psf)):
        picture = tifffile.imread(folder / f"{name}.tif")
        np.testing.assert_allclose(image, picture, atol=1e-4 * picture.max())
