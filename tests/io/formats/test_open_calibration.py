"""Pixel sizes and units."""

import pytest
import tifffile

from napari_iclass.core.calibration import Calibration
from napari_iclass.io.stack import open_stack
from tests.io import stack_forms as forms

FRAMES = forms.random_frames((5, 16, 16))
METASERIES = (
    '<MetaData><prop id="spatial-calibration-state" type="bool" value="{}"/>'
    '<prop id="spatial-calibration-x" type="float" value="0.25"/>'
    '<prop id="spatial-calibration-y" type="float" value="0.5"/>'
    '<prop id="spatial-calibration-units" type="string" value="um"/></MetaData>'
)


def imagej(**metadata):
    return {"imagej": True, "resolution": (4, 2), "metadata": metadata}


def ome(**metadata):
    return {"ome": True, "metadata": {"axes": "TYX", **metadata}}


@pytest.mark.parametrize(
    ("options", "unit"),
    [
        (imagej(unit="micron"), "µm"),
        (imagej(unit="um"), "µm"),
        (imagej(unit="\\u00B5m"), "µm"),
        (imagej(unit="nm"), "nm"),
        (ome(PhysicalSizeX=0.25, PhysicalSizeY=0.5), "µm"),
        (ome(PhysicalSizeX=0.25, PhysicalSizeXUnit="mm", PhysicalSizeY=500, PhysicalSizeYUnit="µm"), "mm"),
        ({"resolution": (40_000, 20_000), "resolutionunit": "centimeter"}, "µm"),
        ({"resolution": (101_600, 50_800), "resolutionunit": "inch"}, "µm"),
        ({"description": METASERIES.format("on"), "metadata": None}, "µm"),
    ],
)
def test_oblong_pixels(options, unit, tmp_path):
    calibration = open_stack(forms.tiff(tmp_path / "a.tif", FRAMES, **options)).calibration
    assert (calibration.pixel_size, calibration.unit) == (pytest.approx((0.5, 0.25)), unit)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resolution": (72, 72), "resolutionunit": "inch"},
        {"resolution": (192, 192), "resolutionunit": "inch"},
        {"resolution": (220, 220), "resolutionunit": "inch"},
        {"resolution": (75.59, 75.59), "resolutionunit": "centimeter"},
        {"resolution": (118.11, 118.11), "resolutionunit": "centimeter"},
        {"resolution": (0, 0), "resolutionunit": "centimeter"},
        ome() | {"resolution": (10_000, 10_000), "resolutionunit": "centimeter"},
        ome(PhysicalSizeX=0, PhysicalSizeY=0),
        imagej(unit="pixel"),
        imagej(unit="furlong"),
        {"description": METASERIES.format("off"), "metadata": None},
    ],
)
def test_placeholders_are_no_calibration(options, tmp_path):
    assert open_stack(forms.tiff(tmp_path / "a.tif", FRAMES, **options)).calibration == Calibration()


def test_imagej_origin_is_the_pixel_at_zero(tmp_path):
    path = forms.tiff(tmp_path / "a.tif", FRAMES, **imagej(unit="um", xorigin=-8, yorigin=2))
    assert open_stack(path).calibration.origin == (-1.0, 2.0)


def test_thumbnail_does_not_set_the_pixel_size(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(FRAMES[0, ::4, ::4], resolution=(5000, 5000), resolutionunit="centimeter")
        writer.write(FRAMES, resolution=(20_000, 20_000), resolutionunit="centimeter")
    assert open_stack(tmp_path / "a.tif").calibration.pixel_size == (0.5, 0.5)


def test_files_that_disagree_are_reported(tmp_path):
    for index, unit in enumerate(["um", "nm"]):
        forms.tiff(tmp_path / f"{index}.tif", FRAMES[index], **imagej(unit=unit))
    stack = open_stack(tmp_path)
    assert stack.calibration.unit == "µm"
    assert "disagree on the pixel size" in stack.notes[0]


@pytest.mark.parametrize(
    "options",
    [
        imagej(axes="TYX", finterval=0.05),
        imagej(finterval=50, tunit="ms"),
        ome(TimeIncrement=50, TimeIncrementUnit="ms"),
        ome(Plane={"DeltaT": [0, 0.05, 0.1, 0.4, 0.45]}),
    ],
)
def test_the_frame_interval(options, tmp_path):
    path = forms.tiff(tmp_path / "a.tif", FRAMES, **options)
    assert open_stack(path).calibration.interval == pytest.approx(0.05)


def test_slices_have_no_interval_and_a_stage_position_is_no_origin(tmp_path):
    plane = {"PositionX": [900.0] * 10, "PositionY": [40.0] * 10}
    options = ome(axes="TZYX", TimeIncrement=2, PhysicalSizeX=1, Plane=plane)
    path = forms.tiff(tmp_path / "a.tif", FRAMES[None].repeat(2, 0), **options)
    assert open_stack(path, select={"T": 0}, frame_axis="Z").calibration == Calibration(unit="µm")
