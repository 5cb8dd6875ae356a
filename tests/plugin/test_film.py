"""The film as a layer."""

import threading

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_iclass import Result, open_stack
from napari_iclass.io.saving import overview
from napari_iclass.plugin.display import painter
from napari_iclass.plugin.widgets import dialogs
from tests.film_scenes import film_score, swimmers
from tests.plugin.driving import FRAMES
from tests.scenes import assert_close


def on_screen(layer):
    return layer._slice.image.raw


def show_frame(user, number):
    user.viewer.dims.set_point(0, number)
    user.settle()
    player = user.widget.controller.painter(user.widget.controller.session).player
    user.wait(lambda: not (player.rest.isActive() or player.worker.busy))


def test_the_remedy_leads_to_a_film_that_plays_off_the_gui_thread(user, monkeypatch):
    sample, panel = swimmers(), user.widget.result
    user.add(sample.frames)
    user.run()
    assert panel.remedy.text == "Run with a moving sample"
    user.finish(panel.remedy)
    assert (user.front, user.small) == ("beads film", ["raw frame", "phase mask"])
    film, result = user.layer("beads film"), user.result
    show_frame(user, 0)
    assert film_score(film.data, sample.film) > 0.8

    panel.wipe.on.value = True
    show_frame(user, 5)
    assert_close(on_screen(user.layer("beads before"))[:, :9], sample.frames[5, :, :9])
    assert "beads I-CLASS" not in user.visible
    panel.wipe.on.value = False
    assert user.front == "beads film"

    asked, film_frame, gui = [], Result.film_frame, threading.get_ident()

    def recorded(result, position, sigma=None, *, quick=False):
        asked.append((position, quick, user.viewer.dims.point[0], threading.get_ident() == gui))
        return film_frame(result, position, sigma, quick=quick)

    monkeypatch.setattr(Result, "film_frame", recorded)
    show_frame(user, 7)
    assert asked == [(7, False, 7, False)]
    assert_close(on_screen(film), result.film_frame(7))
    user.set_sigma(0.02)
    assert user.front == "beads film"
    assert_close(on_screen(film), result.film_frame(7, 0.02))

    user.widget.close()
    user.widget.controller.close()
    user.viewer.dims.set_point(0, 3)
    assert_close(on_screen(film), result.film_frame(3, 0.02))


def test_a_slow_film_plays_as_bright_as_it_rests(user, monkeypatch):
    monkeypatch.setattr(painter, "SLOWEST_IN_FULL", -1)
    user.add(swimmers().frames)
    user.widget.settings.set("sample", "moving")
    result, film = user.run(), user.layer("beads film")
    monkeypatch.setattr(
        user.widget.controller.painter(user.widget.controller.session).player.rest, "start", int
    )
    user.viewer.dims.set_point(0, 3)
    user.settle()
    playing, resting = on_screen(film), result.film_frame(3)
    assert np.corrcoef(playing.ravel(), result.film_frame(3, quick=True).ravel())[0, 1] > 0.9999
    assert np.percentile(playing, 99.9) == pytest.approx(np.percentile(resting, 99.9), rel=0.25)


def test_a_moving_samples_film_is_saved_with_it_and_comes_back(user, answer, tmp_path):
    user.add(swimmers().frames)
    user.widget.settings.set("sample", "moving")
    film = user.run().film.compute()
    answer("path_to_write", str(tmp_path / "out"))
    user.finish(user.widget.result.save)
    assert_close(tifffile.imread(tmp_path / "out" / "film.tif"), film)
    page = np.asarray(Image.open(tmp_path / "out" / "overview.png").convert("F"))
    top, side = overview.MARGIN + overview.LINE, overview.PANEL
    for left, frames in ((overview.MARGIN, swimmers().frames), (2 * overview.MARGIN + side, film)):
        panel = Image.fromarray(page[top : top + side, left : left + side]).resize(film.shape[1:], Image.BOX)
        assert np.corrcoef(np.ravel(panel), frames[len(film) // 2].ravel())[0, 1] > 0.98
    user.viewer.layers.remove("beads film")
    user.open(tmp_path / "out")
    show_frame(user, 4)
    assert (user.front, user.error, user.widget.run_button.enabled) == ("beads film", "", False)
    assert user.viewer.layers.selection.active is user.layer("beads film")
    assert_close(on_screen(user.layer("beads film")), film[4])


def test_a_still_result_offers_a_film_that_keeps_step_with_its_raw_frames(user, answer, tmp_path):
    frames = np.stack([FRAMES, FRAMES], axis=1)
    frames[4] = 0
    user.add(frames)
    user.widget.settings.set("frame_range", (2, 24))
    result, panel = user.run(), user.widget.result
    assert panel.save_film.native.isHidden()
    panel.extras["film"].trigger()
    user.settle()
    show_frame(user, 9)
    film = user.layer(user.front)
    assert_close(on_screen(film), result.film_frame(6))  # frames 0, 1 and 4 are left out

    answer("may_overwrite", True)
    for name, sigma in (("film.zarr", 0.1), ("film.tif", 0.1), ("film.tif", 0.3)):
        user.set_sigma(sigma)
        answer("path_to_write", str(tmp_path / name))
        user.finish(panel.save_film)
        assert_close(open_stack(tmp_path / name).frames[7].compute(), on_screen(film))
    assert len(tifffile.imread(tmp_path / "film.tif")) == 22
    answer("path_to_write", str(tmp_path / "film.avi"))
    user.finish(panel.save_film)
    assert ".zarr" in user.error


@pytest.mark.parametrize(
    ("typed", "kind", "name"),
    [
        ("a", dialogs.TIFF_FILM, "a.tif"),
        ("a.zarr", dialogs.TIFF_FILM, "a.zarr"),
        ("a.tif", dialogs.ZARR_FILM, "a.zarr"),
    ],
)
def test_the_dialog_ends_a_films_name_as_its_type_says(typed, kind, name, user, monkeypatch, tmp_path):
    chosen = str(tmp_path / typed), kind
    monkeypatch.setattr(dialogs.QFileDialog, "getSaveFileName", lambda *_, **__: chosen)
    assert dialogs.film_path(user.widget, "a") == str(tmp_path / name)
