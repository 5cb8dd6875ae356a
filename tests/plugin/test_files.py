"""Saving results and settings from the widget, and dropping results back on napari."""

import shutil

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from napari_iclass import Settings, load_result, open_stack, reconstruct
from napari_iclass.errors import InputError, SaveError
from napari_iclass.io.settings_file import load_settings, save_settings
from napari_iclass.io.stack import open_dataset
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.main import dock_widget
from tests.plugin.driving import FRAMES
from tests.scenes import assert_close


@pytest.fixture
def result(tmp_path):
    metadata = {"axes": "TYX", "unit": "um"}
    tifffile.imwrite(tmp_path / "beads.tif", FRAMES, imagej=True, resolution=(2, 2), metadata=metadata)
    return reconstruct(open_stack(tmp_path / "beads.tif"))


def test_save_writes_what_is_shown_and_asks_before_overwriting(user, answer, tmp_path):
    user.add(scale=(1, 2, 2), units=("pixel", "nm", "nm"))
    user.run()
    user.set_sigma(0.2)
    answer("path_to_write", str(tmp_path / "out"))
    user.finish(user.widget.result.save)
    assert_close(tifffile.imread(tmp_path / "out" / "iclass.tif"), user.image())
    assert load_result(tmp_path / "out").calibration.unit == "nm"
    assert "Saved to" in user.widget.result.status.value

    user.set_sigma(0.3)
    assert user.widget.result.status.value == ""  # what is shown is no longer what was saved
    answer("path_to_write", str(tmp_path / "out" / "result.json"))  # the dialog enters a folder that exists
    for consent, sigma in ((False, 0.2), (True, 0.3)):
        answer("may_overwrite", consent)
        user.finish(user.widget.result.save)
        assert (load_result(tmp_path / "out").sigma, user.error) == (sigma, "")

    (tmp_path / "iclass.tif").write_text("not ours")
    answer("path_to_write", str(tmp_path))
    user.finish(user.widget.result.save)
    assert "iclass.tif" in user.error
    assert (tmp_path / "iclass.tif").read_text() == "not ours"
    assert user.widget.result.save.enabled


def test_the_name_of_a_tiff_gets_one_calibrated_image(user, answer, result, tmp_path):
    user.open(tmp_path / "beads.tif")
    user.run()
    path = tmp_path / "image.TIF"
    answer("path_to_write", str(path))
    answer("may_overwrite", True)
    for sigma in (0.2, 0.3):
        user.set_sigma(sigma)
        user.finish(user.widget.result.save)
        assert_close(tifffile.imread(path), user.image())
    assert open_dataset(path).calibration == result.calibration

    for name, cause in (("beads.tif", "never overwritten"), ("image.png", "no .png file")):
        answer("path_to_write", str(tmp_path / name))
        user.finish(user.widget.result.save)
        assert cause in user.error
    assert {each.name for each in tmp_path.iterdir()} == {"beads.tif", "image.TIF"}
    assert_close(tifffile.imread(tmp_path / "beads.tif"), FRAMES)


def test_choosing_the_tiff_type_in_the_dialog_ends_the_name_so(user, monkeypatch, tmp_path):
    chosen = str(tmp_path / "beads.iclass"), dialogs.ONE_IMAGE
    monkeypatch.setattr(dialogs.QFileDialog, "getSaveFileName", lambda *_, **__: chosen)
    assert dialogs.result_path(user.widget, "beads.iclass", None) == str(tmp_path / "beads.tif")


def test_unreliable_result_is_named_so_also_when_reopened(user, tmp_path):
    source = user.add(np.random.default_rng(0).poisson(100, FRAMES.shape))
    user.widget.settings.set("iterations", 20)
    folder = user.run().save(tmp_path / "out")
    marked = ["beads I-CLASS (unreliable)", "beads phase mask (unreliable)"]
    assert [layer.name for layer in user.viewer.layers] == ["beads", *marked]
    source.data = FRAMES
    assert user.run().reliable
    assert [layer.name for layer in user.viewer.layers] == ["beads", "beads I-CLASS", "beads phase mask"]
    user.open(folder)
    assert [layer.name for layer in user.viewer.layers[3:]] == marked


def test_writer_saves_the_result_of_the_selected_layer(user, tmp_path):
    source, layers, path = user.add(), user.viewer.layers, str(tmp_path / "a.iclass")
    user.run()
    user.set_sigma(0.2)
    assert layers.save(path, selected=True) == [path]
    assert_close(load_result(path).image(), user.image())
    with pytest.raises(SaveError, match="already holds"):
        layers.save(path)
    with pytest.raises(SaveError, match="one I-CLASS result"):
        source.save(str(tmp_path / "b.iclass"))
    (plain,) = source.save(str(tmp_path / "plain"))
    assert not plain.endswith(".iclass")


@pytest.mark.parametrize("dropped", ["", "result.json"])
def test_dropped_result_opens_the_widget_with_a_working_slider(
    dropped, window_user, solver, result, tmp_path
):
    user = window_user
    folder = result.save(tmp_path / "out", sigma=0.2, reweighting="image")
    user.viewer.window.remove_dock_widget("all")
    user.open(folder / dropped)
    user.wait(lambda: user.viewer.window.dock_widgets)
    user.widget = dock_widget(user.viewer)
    user.settle()
    assert user.names == {"beads I-CLASS", "beads phase mask"}
    assert (user.front, user.small) == ("beads I-CLASS", ["phase mask"])
    assert (user.typed_sigma, user.sigma.reweighting.value) == (0.2, "image")
    assert user.widget.result.figures.message.value.startswith(result.verdict.message)
    assert_close(user.image(), result.image(0.2, "image"))
    user.set_sigma(0.05)
    assert_close(user.image(), result.image(0.05, "image"))
    user.finish(user.sigma.auto)
    assert_close(user.image(), result.image())
    user.reweight("frames")
    assert_close(user.image(), result.image(reweighting="frames"))
    for layer in user.viewer.layers:
        assert_allclose(layer.scale, 0.5)
        assert str(layer.units[0]) == "micrometer"
    assert solver.runs == 0
    user.add(name="next")
    assert (user.front, user.small, user.widget.result.native.isHidden()) == ("next", [], True)


def test_restored_result_says_when_it_needs_its_missing_stack(user, result, tmp_path):
    user.open(result.save(tmp_path / "out", sigma=0.2, reweighting="frames"))
    assert not user.error
    (tmp_path / "beads.tif").unlink()
    user.set_sigma(0.5)
    assert "need the source stack" in user.error
    assert user.typed_sigma == 0.2
    assert_close(user.image(), result.image(0.2, "frames"))

    user.reweight("image")
    assert not user.error
    user.reweight("frames")
    assert "beads.tif" in user.error
    assert user.sigma.reweighting.value == "image"
    assert_close(user.image(), result.image(reweighting="image"))


def test_a_result_that_naparis_reader_took_for_a_stack_is_named_so(user, result, tmp_path):
    user.open(result.save(tmp_path / "out"), "napari")
    user.finish(user.widget.run_button)
    assert "is a saved result" in user.error
    user.add()
    assert not user.error


def test_damaged_result_is_refused_by_name(user, result, tmp_path):
    folder = result.save(tmp_path / "out")
    shutil.copy(tmp_path / "beads.tif", folder / "result.json")
    with pytest.raises(InputError, match=r"result\.json"):
        user.open(folder)


def test_settings_pass_through_the_widget_unchanged_and_repeat_a_run(user, answer, tmp_path):
    settings = Settings(
        method="classic",
        iterations=3,
        tolerance=0,
        frame_range=(2, 20),
        crop=(0, 60, 4, 64),
        low_pass=2 / 3,
        edge="tukey",
        taper=1 / 7,
        repair=False,
        svd=(0, 9),
        tile=64,
        tile_overlap=0.3,
        device="cpu",
        memory_limit="1 GB",
    )
    form, path = user.widget.settings, tmp_path / "settings.json"
    user.add()
    answer("file_to_open", str(save_settings(path, settings, 0.07, "frames")))
    user.finish(form.load)
    assert "13 changed" in user.widget.settings_fold.heading.text
    user.run()
    assert_close(user.image(), reconstruct(FRAMES, settings).image(0.07, "frames"))

    user.set_sigma(0.5)
    answer("path_to_write", str(path))
    for consent, sigma in ((False, 0.07), (True, 0.5)):
        answer("may_overwrite", consent)
        user.finish(form.save)
        assert load_settings(path) == (settings, sigma, "frames")

    np.save(tmp_path / "other.npy", FRAMES)
    answer("file_to_open", str(tmp_path / "other.npy"))
    user.finish(form.load)
    assert "other.npy" in user.error
    assert form.read() == settings
