"""Following a recording while it grows."""

import threading
import time

import numpy as np
import tifffile

from napari_iclass import live
from napari_iclass.core.similarity import score
from napari_iclass.live import ENOUGH_QUALITY
from tests.plugin.driving import FRAMES, SCENE
from tests.scenes import assert_close, recorded


def follow(user, words):
    next(action for action in user.widget.follow.menu.actions() if words in action.text()).trigger()


def wait_for(user, count):
    user.wait(lambda: f" {count} of {count} " in user.widget.progress.status.value)
    user.widget.follow.refresh()
    return user.widget.follow.status.value


def test_a_folder_is_followed_from_before_it_exists_until_there_are_enough_frames(user, answer, tmp_path):
    sample, folder, widget = recorded(frames=48, shape=(64, 64), halo=6), tmp_path / "bench", user.widget
    user.add()
    widget.settings.set("crop", (0, 32, 0, 32))
    answer("folder_to_use", str(folder))
    follow(user, "folder")
    user.wait(lambda: widget.follow.status.value.startswith("Waiting for the first frame"))
    assert widget.input.layer.current_choice == "bench (followed)"
    assert not widget.settings.fields["crop"].value
    assert (widget.stop_button.enabled, widget.follow.choose.enabled) == (True, False)
    folder.mkdir()
    banners = []
    for numbers in (range(4), range(4, 48)):
        for number in numbers:
            tifffile.imwrite(folder / f"frame{number:02}.tif", sample.frames[number])
        banners.append((wait_for(user, numbers.stop)[:13], widget.result.title.value.split()[0]))
    assert banners == [("", "Not"), ("Enough frames", "Reliable:")]
    user.wait(lambda: np.array_equal(user.layer("bench latest frame").data, sample.frames[47]))
    heights = widget.progress.plot.curves[0].heights
    assert (heights[3], heights[47] >= ENOUGH_QUALITY) == (0, True)

    user.finish(widget.stop_button)
    assert (user.front, user.error, widget.follow.status.value) == ("bench I-CLASS", "", "")
    assert score(user.image("bench"), sample.truth) > 0.8
    user.reweight("frames")
    assert not user.error


def test_a_layer_is_followed_as_it_is_filled_and_lengthened(user):
    frames = np.zeros_like(FRAMES[:16])
    frames[:8] = FRAMES[:8]
    layer = user.add(frames)
    follow(user, "chosen")
    wait_for(user, 8)
    frames[8:] = FRAMES[8:16]
    wait_for(user, 16)
    layer.data = FRAMES
    wait_for(user, 24)
    user.finish(user.widget.stop_button)
    assert (user.result.frames_used, user.small) == (24, ["latest frame", "phase mask"])
    assert score(user.image(), SCENE.truth) > 0.8
    session = user.widget.controller.session
    session.release_frames()
    user.reweight("frames")  # it finds all 24 again
    assert_close(user.image(), user.result.image(reweighting="frames"))
    user.run()
    assert user.widget.progress.status.value.startswith("Converged")


def test_a_stuck_diffuser_is_named_and_closing_ends_the_following(user, tmp_path):
    stuck = np.random.default_rng(0).poisson(FRAMES[0], (12, 64, 64)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "stuck.tif", stuck)
    user.open(tmp_path / "stuck.tif")
    follow(user, "chosen")
    assert "Enough" not in wait_for(user, 12)
    assert "diffuser" in user.widget.result.verdict.value
    user.widget.controller.close()
    user.wait_for_threads()


def test_closing_the_dock_cancels_the_last_update(user, monkeypatch):
    def endless(frames, settings, progress, **_):
        while True:
            progress("Solving", 0, 1)
            time.sleep(0.01)

    frames = np.zeros_like(FRAMES)
    frames[:8] = FRAMES[:8]
    user.add(frames)
    follow(user, "chosen")
    wait_for(user, 8)
    monkeypatch.setattr(live, "iterate", endless)
    frames[8:] = FRAMES[8:]
    user.wait(lambda: " of 24 " in user.widget.progress.status.value)
    waiting, result = threading.Event(), live.Live.result
    monkeypatch.setattr(live.Live, "result", lambda self: waiting.set() or result(self))
    user.press(user.widget.stop_button)
    user.wait(waiting.is_set)
    user.widget.controller.close()
    user.wait_for_threads()


def test_stop_while_waiting_leaves_nothing_behind(user, answer, tmp_path):
    answer("source_to_follow", str(tmp_path / "later.tif"))
    follow(user, "TIFF")
    user.wait(lambda: "later.tif" in user.widget.follow.status.value)
    user.finish(user.widget.stop_button)
    assert (user.error, user.widget.opener.native.isHidden(), list(tmp_path.iterdir())) == ("", False, [])
