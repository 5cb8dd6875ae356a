"""Any image layer as the input, and outputs that lie over it."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.layers import Image, Shapes
from numpy.testing import assert_allclose, assert_array_equal

from napari_iclass import Settings, reconstruct
from napari_iclass.core.calibration import Calibration
from napari_iclass.errors import SettingsError
from napari_iclass.plugin.inputs.layer_stack import crop_from, frame_axes, layer_stack
from napari_iclass.plugin.widgets.main import dock_widget
from tests.plugin.driving import FRAMES
from tests.scenes import assert_close

CHANNELS = np.stack([FRAMES[:, ::-1], FRAMES], axis=1)
QUICK = Settings(iterations=2)


def frames_of(stack):
    return np.array([stack.frames[index] for index in range(stack.frames.shape[0])])


@pytest.mark.parametrize(("plugin", "name"), [("napari-iclass", "a C1"), ("napari", "a [1]")])
def test_slice_in_view_is_solved_and_traced_to_its_file(plugin, name, user, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CHANNELS, imagej=True, metadata={"axes": "TCYX"})
    user.open(tmp_path / "a.tif", plugin)
    user.viewer.dims.set_current_step(1, 1)
    user.widget.settings.set("iterations", 2)
    source = user.run().origin.source
    assert_close(user.image(name), reconstruct(FRAMES, QUICK).image())
    assert_array_equal(source.open().frames, FRAMES)

    user.viewer.dims.set_current_step(1, 0)
    user.settle()
    assert user.widget.result.native.isHidden()
    user.widget.input.frame_axis.value = 1
    user.settle()
    assert "2 frames" in user.widget.estimate.value


@pytest.mark.parametrize("plugin", ["napari-iclass", "napari"])
def test_layer_whose_data_was_replaced_no_longer_counts_as_its_file(plugin, user, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES)
    layer = user.open(tmp_path / "a.tif", plugin)
    layer.data = FRAMES[::-1]
    stack = layer_stack(layer, (None,))
    assert_array_equal(frames_of(stack), FRAMES[::-1])
    assert stack.traced_origin().source is None


def test_multiscale_lazy_and_colour_layers_give_their_frames():
    pyramid = Image([da.from_array(FRAMES), FRAMES[:, ::2, ::2]], multiscale=True)
    assert_array_equal(frames_of(layer_stack(pyramid, (None,))), FRAMES)
    colour = layer_stack(Image(np.stack([FRAMES, 2 * FRAMES, 3 * FRAMES, 0 * FRAMES], -1), rgb=True), (None,))
    assert_allclose(frames_of(colour), 2 * FRAMES)
    assert "averaged" in colour.origin.notes[0]


def test_frame_axis_is_time_or_else_the_longest():
    array = np.zeros((3, 1, 9, 8, 8))
    assert [axis for _, axis in frame_axes(Image(array))] == [2, 0]
    assert frame_axes(Image(array, axis_labels=tuple("TCZYX"))) == [("time (3)", 0), ("z (9)", 2)]


def test_single_images_are_explained(user):
    user.add(FRAMES[0])
    user.add(np.zeros((64, 64, 3)), "photo", rgb=True)
    assert "single image" in user.widget.estimate.value
    assert not user.widget.run_button.enabled


def test_deleting_the_stack_of_a_result_gives_no_warning(user):
    user.add(FRAMES[0], "photo")
    user.add()
    user.run()
    user.viewer.layers.remove("beads")
    user.settle()
    assert (user.widget.estimate.value, user.widget.result.title.value) == ("", "Reliable: beads")


def test_outputs_lie_over_a_drawn_crop_of_a_calibrated_stack(user):
    units = ("pixel", "µm", "µm")
    source = user.add(scale=(1, 0.5, 0.25), translate=(0, 10, 20), units=units, rotate=30)
    user.widget.settings.set("iterations", 2)
    user.widget.settings.set("low_pass", 0.5)
    user.finish(user.widget.settings.draw)
    assert (user.error, user.widget.estimate.value[:9]) == ("", "24 frames")
    shapes = user.viewer.layers["crop"]
    corners = [(7.5, 15.5), (7.5, 63.5), (47.5, 63.5), (47.5, 15.5)]
    shapes.add_rectangles(np.array([shapes.world_to_data(source.data_to_world((0, *at))) for at in corners]))
    assert user.run().settings.crop == (8, 48, 16, 64)
    for kind in ("I-CLASS", "phase mask"):
        layer = user.layer(f"beads {kind}")
        assert (layer.data.shape, layer.units) == ((20, 24), source.units[-2:])
        assert_allclose(layer.scale, (1, 0.5))
        for y, x in ((0, 0), (19, 0), (3, 23)):
            assert_allclose(layer.data_to_world((y, x)), source.data_to_world((0, 8 + 2 * y, 16 + 2 * x))[1:])

    user.viewer.layers.remove(shapes)
    assert user.run().shape == (32, 32)
    assert_allclose(user.layer("beads I-CLASS").translate, (10, 20))


def test_crop_and_ranges_stay_with_their_stack(user):
    form, first = user.widget.settings, user.add()
    form.set("iterations", 2)
    form.set("frame_range", (2, 20))
    form.set("frame_step", 2)
    form.set("svd", (0, 5))
    user.finish(form.draw)
    user.viewer.layers["crop"].add_rectangles(np.array([[7.5, 15.5], [47.5, 63.5]]))
    own = user.run().settings
    said = "9 of 24 frames (2 to 18, in steps of 2) of 64×64, cropped to 40×48, SVD components 0 to 4."
    assert user.widget.estimate.value.startswith(said)

    second = user.add(FRAMES[:, ::-1], "other")
    assert user.widget.estimate.value.startswith("24 frames of 64×64.")
    assert user.run().settings == QUICK
    form.set("crop", (0, 32, 0, 32))
    for layer, settings in ((first, own), (second, QUICK.replace(crop=(0, 32, 0, 32)))) * 2:
        user.widget.input.layer.value = layer
        user.settle()
        assert form.read() == settings
        assert user.front == f"{layer.name} I-CLASS"


def test_settings_survive_closing_the_dock(window_user):
    user = window_user
    user.add()
    for name, value in (("method", "classic"), ("low_pass", 0.5), ("frame_range", (0, 9))):
        user.widget.settings.set(name, value)
    user.viewer.window.remove_dock_widget("all")
    user.widget = dock_widget(user.viewer)
    assert user.widget.settings.read() == Settings(method="classic", low_pass=0.5, frame_range=(0, 9))


def test_tiff_from_naparis_reader_gets_its_pixel_size_unless_it_has_one(user, tmp_path):
    metadata = {"axes": "TYX", "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, imagej=True, resolution=(4, 4), metadata=metadata)
    layer = user.open(tmp_path / "a.tif", "napari")
    user.widget.settings.set("iterations", 2)
    assert user.run().calibration == Calibration((0.25, 0.25), "µm")
    assert_allclose(layer.scale, (1, 0.25, 0.25))
    user.viewer.open(tmp_path / "a.tif", plugin="napari", scale=(1, 3, 3))
    user.settle()
    assert user.run().calibration == Calibration((3, 3))


def test_renamed_stack_is_renamed_in_the_widget_and_its_outputs(user):
    layer = user.add()
    user.run()
    user.viewer.layers["beads phase mask"].name = "mine"
    layer.name = "cells"
    user.settle()
    assert user.widget.input.layer.native.currentText() == "cells"
    assert user.widget.result.title.value == "Reliable: cells"
    assert user.names == {"cells", "cells I-CLASS", "mine"}


def test_crop_is_the_newest_rectangle_within_the_frame():
    image, shapes = Image(FRAMES), Shapes(ndim=2)
    shapes.add_rectangles([np.array([[1, 1], [9, 9]]), np.array([[40.2, 90], [-5, 10.7]])])
    shapes.add_ellipses(np.array([[5, 5], [2, 2]]))
    assert crop_from(shapes, image) == (0, 41, 11, 64)
    shapes.add_rectangles(np.array([[70, 70], [90, 90]]))
    with pytest.raises(SettingsError, match="outside"):
        crop_from(shapes, image)
