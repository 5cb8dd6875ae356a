"""The planes of a deep sample, in the window and in their file."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

from napari_iclass import Settings, reconstruct
from napari_iclass.cli import main
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.models.deep import depths
from napari_iclass.io.stack import open_dataset
from tests.scenes import TWO_PLANES, assert_close, recorded


@pytest.fixture(autouse=True)
def no_pupil(monkeypatch):
    monkeypatch.setattr(depths, "STARTS", (0, 0))


@pytest.fixture
def doubted():
    """With known depths, and a second plane that is not confirmed."""
    result = reconstruct(recorded(**TWO_PLANES).frames, Settings(sample="deep"))
    planes = result.solutions[0].model_data
    first, second = planes.verdicts
    planes = replace(planes, depths=np.array([0, 8.0]), verdicts=(first, replace(second, reliable=None)))
    solution = replace(result.solutions[0], model_data=planes)
    return replace(result, solutions=(solution,), calibration=Calibration((0.5, 0.5), "µm"))


def test_the_planes_share_the_slider_and_follow_sigma(user):
    dims = user.viewer.dims
    user.add(recorded(**TWO_PLANES).frames)
    user.widget.settings.set("sample", "deep")
    result, planes = user.run(), user.layer("beads planes")
    assert (user.front, user.small[:3]) == ("beads depth colours", ["planes", "raw frame", "phase mask"])
    assert "Plane 2 at an unknown depth: reliable." in user.widget.result.depths.planes.value
    colours = user.layer("beads depth colours").data
    user.set_sigma(0.02)
    assert not np.array_equal(colours, user.layer("beads depth colours").data)
    user.enlarge("planes")
    assert user.front == "beads planes"
    for frame in (0, 14, 15, 29):
        dims.set_current_step(0, frame)
        assert_close(planes._slice.image.raw, result.planes_at(0.02)[frame // 15])
        assert "In view" in user.widget.result.depths.planes.value.split("<br>")[frame // 15]
    dims.ndisplay = 3
    assert_close(planes._slice.image.raw, result.planes_at(0.02))
    dims.ndisplay = 2

    user.widget.settings.set("sample", "still")
    user.widget.settings.set("iterations", 2)
    user.run()
    assert (user.front, "beads #2 planes" in user.names) == ("beads #2 I-CLASS", False)
    assert user.widget.result.depths.native.isHidden()


def test_a_saved_result_keeps_its_planes_and_the_doubt_about_one(user, doubted, tmp_path):
    file = doubted.save(tmp_path / "out", sigma=0.05) / "planes.ome.tif"
    with tifffile.TiffFile(file) as tiff:
        assert (tiff.is_ome, tiff.series[0].axes) == (True, "ZYX")
        assert_close(tiff.asarray(), doubted.planes_at(0.05))
        assert "Plane 2 at 8.0 rad: not judged." in tiff.ome_metadata
    assert open_dataset(file).calibration == doubted.calibration

    user.open(tmp_path / "out")
    assert "result planes (plane 2 not confirmed)" in user.names
    layer = user.layer("result depth colours (plane 2 not confirmed)")
    assert (user.front, layer.name_overlay.visible) == (layer.name, True)
    colours = layer.data.astype(int)
    first, second = doubted.planes_at(0.05)
    (red, _, blue), grey = colours.reshape(-1, 3)[[(first - second).argmax(), (second - first).argmax()]]
    assert red > blue + 150
    assert np.ptp(grey) < 40 < grey.min()

    panel = user.widget.result.depths
    assert "radians of defocus" in panel.explanation.value
    aperture, wavelength, index = panel.optics
    aperture.value, wavelength.value, index.value = "0,6", "520", "1"
    assert "such as 0.52" in panel.status.value
    wavelength.value = "0.5"
    assert "Plane 2 at 3.2 µm: not judged." in panel.planes.value  # 8 × 0.5 / (2π × (1 − 0.8))
    assert not panel.status.value


def test_the_command_line_lists_the_planes(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", recorded(**TWO_PLANES).frames)
    assert main(["run", str(tmp_path / "a.tif"), "--sample", "deep", "-o", str(tmp_path / "out")]) == 0
    assert "depth: reliable. Plane 2 at" in capsys.readouterr().out
