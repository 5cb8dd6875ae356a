"""The explorer, the SVD plot, tiles, the reference and batches."""

import re
import threading
from functools import partial

import numpy as np
import pytest
import tifffile
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import mouse_move_callbacks, mouse_press_callbacks, mouse_release_callbacks
from qtpy.QtCore import QPoint, Qt

from napari_iclass import load_result
from napari_iclass.plugin.widgets import dialogs, tools
from napari_iclass.plugin.widgets.plot import log_curve
from tests.plugin.driving import FRAMES, PATIENCE, SCENE
from tests.scenes import assert_close
from tests.stack_files import write_stack

CENTRED = FRAMES - FRAMES.mean(axis=0)


def click(user, position, drag=0):
    mouse_press_callbacks(user.viewer, read_only_mouse_event("mouse_press", pos=(0, 0), position=position))
    mouse_move_callbacks(user.viewer, read_only_mouse_event("mouse_move", True, pos=(drag, 0)))
    mouse_release_callbacks(user.viewer, read_only_mouse_event("mouse_release", pos=(drag, 0)))
    user.settle()


def test_a_click_shows_the_column_of_the_covariance_matrix(user):
    user.add(scale=(1, 2, 2))
    user.widget.settings.set("repair", False)
    user.widget.settings.set("edge", "none")
    explorer = user.widget.tools.explorer
    explorer.armed.value = True
    click(user, (0, 60, 50))
    assert "needs a result" in user.error
    result = user.run()
    click(user, (0, 60, 50), drag=30)
    assert "beads column before" not in user.names

    click(user, (0, 60, 50))
    covariance = np.tensordot(CENTRED[:, 30, 25], CENTRED, 1) / (len(FRAMES) - 1)
    assert_close(user.viewer.layers["beads column before"].data, covariance)
    assert_close(user.viewer.layers["beads column, phase"].data, result.column(30, 25).after)
    assert_close(user.viewer.layers["beads column after"].data, result.focused_column(30, 25))
    colours = user.viewer.layers["beads explored point"].data.astype(int)
    assert np.argwhere(colours[..., 2] > colours[..., 0]).mean(axis=0) == pytest.approx((30, 25), abs=0.1)
    click(user, (0, -20, 50))
    assert "not a pixel" in user.error

    explorer.armed.value = False
    click(user, (0, 20, 20))
    assert "beads I-CLASS" in user.visible
    assert_close(user.viewer.layers["beads column before"].data, covariance)


def test_column_after_correction_is_a_spot_on_the_clicked_bead(user):
    user.add()
    user.run()
    user.widget.tools.explorer.armed.value = True
    bead = np.unravel_index(user.image().argmax(), user.image().shape)
    click(user, (0, *bead))
    before, after = (user.layer(f"beads column {when}").data for when in ("before", "after"))
    assert np.unravel_index(after.argmax(), after.shape) == pytest.approx(bead, abs=1)
    assert (after > after.max() / 2).sum() < (before > before.max() / 2).sum() / 4
    assert "dark" not in user.widget.tools.explorer.status.value
    click(user, (0, 1, 1))
    assert "dark" in user.widget.tools.explorer.status.value


def test_dragging_across_the_singular_values_sets_the_range(user, qtbot):
    user.add()
    user.widget.settings.set("repair", False)
    user.widget.settings.set("edge", "none")
    tool = user.widget.tools.svd
    user.finish(tool.compute)
    values = np.linalg.svd(CENTRED.reshape(len(FRAMES), -1), compute_uv=False)[:-1]
    assert tool.plot.curves[0].heights == pytest.approx(log_curve("", "", values.tolist()).heights, abs=1e-3)
    assert not tool.plot.grab().isNull()

    start, end = (QPoint(round(tool.plot.x_of(at + 0.5)), 40) for at in (11, 2))
    qtbot.mousePress(tool.plot, Qt.MouseButton.LeftButton, pos=start)
    qtbot.mouseMove(tool.plot, end)
    qtbot.mouseRelease(tool.plot, Qt.MouseButton.LeftButton, pos=end)
    assert user.run().settings.svd == tool.plot.span == (2, 12)
    user.finish(tool.keep_all)
    assert user.widget.settings.read().svd is None


def test_tiles_keep_the_slider_and_failed_ones_are_marked(user):
    noise = np.random.default_rng(0).poisson(100, FRAMES.shape).astype(np.uint16)
    user.add(np.concatenate([FRAMES, noise], axis=2))
    user.widget.settings.set("tile", 64)
    user.widget.settings.set("iterations", 40)
    result, layers = user.run(), user.layer
    assert user.widget.progress.status.value == "Solved 3 of 3 tiles"
    assert user.front == "beads failed tiles"
    marks = layers("beads failed tiles").data.astype(int)
    is_red = marks[..., 0] > marks[..., 1] + 20
    assert is_red[:, 64:].all()
    assert not is_red[:, :32].any()
    assert layers("beads phase mask").data.shape == (64, 192)
    extents = [
        layers(name).data_to_world(np.array(layers(name).data.shape) - 0.5)
        for name in ("beads phase mask", "beads I-CLASS")
    ]
    assert extents[0] == pytest.approx(extents[1])
    user.set_sigma(0.1)
    assert_close(user.image(), result.image(0.1))

    user.widget.settings.set("tile", None)
    user.run()
    assert "beads failed tiles" not in user.names


def test_result_is_aligned_to_a_reference_layer(user):
    tool = user.widget.tools.reference
    user.add()
    user.run()
    user.finish(tool.compare)
    assert "no reference layer" in user.error
    moved = np.roll(SCENE.truth, (5, -7), (0, 1))
    for reference in (moved, np.stack([0.5 * moved, 1.5 * moved])):
        name = user.add(reference, "clear").name
        user.finish(tool.compare)
        score, uncorrected = map(
            float, re.search(r"Correlation (\S+), and (\S+) without", tool.status.value).groups()
        )
        aligned = user.viewer.layers["beads aligned"].data
        assert score == pytest.approx(np.corrcoef(aligned.ravel(), moved.ravel())[0, 1], abs=0.02)
        assert score > max(0.8, uncorrected)
        assert f"against {name}." in tool.status.value
    user.add(moved[:20], "small")
    user.finish(tool.compare)
    assert "20×64" in user.error


@pytest.mark.parametrize(("name", "on_its_tab"), [("clear", True), ("beads_ref", False)])
def test_reference_stack_does_not_become_the_run_target(name, on_its_tab, user):
    widget, source = user.widget, user.add()
    user.run()
    widget.tools_fold.open(on_its_tab)
    widget.tools.tabs.setCurrentIndex(list(widget.tools.pages).index("Reference"))
    reference = user.add(FRAMES, name)
    for selected in (source, reference):
        user.viewer.layers.selection.active = selected
    user.settle()
    assert (widget.input.layer.value, widget.tools.reference.layer.value) == (source, reference)
    assert not widget.result.native.isHidden()
    widget.input.layer.value = reference
    assert widget.input.chosen()[0] is reference


def test_a_tools_answer_scrolls_into_view(user):
    widget, tool = user.widget, user.widget.tools.reference
    widget.native.resize(340, 600)
    widget.native.show()
    user.add(SCENE.truth, "clear")
    user.add()
    widget.tools_fold.open()
    widget.tools.tabs.setCurrentIndex(list(widget.tools.pages).index("Reference"))
    user.run()
    assert tool.compare.native.visibleRegion().isEmpty()
    user.finish(tool.compare)
    assert tool.status.native.visibleRegion().boundingRect() == tool.status.native.rect()


def test_batch_takes_a_stacks_ranges_only_when_asked(user, answer, tmp_path):
    tool = user.widget.tools.batch
    user.add()
    user.widget.settings.set("iterations", 2)
    user.widget.settings.set("frame_range", (0, 20))
    tifffile.imwrite(tmp_path / "a.tif", FRAMES)
    answer("files_to_open", [str(tmp_path / "a.tif")])
    for asked, count in ((False, 24), (True, 20)):
        answer("folder_to_use", str(tmp_path / str(count)))
        tool.same_spans.value = asked
        user.finish(tool.begin)
        assert load_result(tmp_path / str(count) / "a").frames_used == count


def test_batch_runs_files_with_the_widgets_settings(user, monkeypatch, tmp_path):
    tifffile.imwrite(tmp_path / "good.tif", FRAMES)
    (tmp_path / "bad.tif").write_text("no image")
    monkeypatch.setattr(dialogs, "files_to_open", lambda *_: sorted(map(str, tmp_path.glob("*.tif"))))
    monkeypatch.setattr(dialogs, "folder_to_use", lambda *_: str(tmp_path / "out"))
    user.widget.settings.set("frame_range", (0, 20))
    user.finish(user.widget.tools.batch.begin)
    assert user.widget.tools.batch.status.value.startswith("1 failed, 1 reliable")
    rows = user.widget.tools.batch.rows
    assert [rows.item(at).text() for at in range(rows.count())] == ["bad: failed", "good: reliable"]
    rows.itemClicked.emit(rows.item(0))
    assert "bad.tif" in user.error
    for _ in range(2):
        rows.itemClicked.emit(rows.item(1))
        user.settle()
        assert (len(user.viewer.layers), user.front) == (2, "good I-CLASS")
    assert user.result.frames_used == 20


def test_cancelled_batch_keeps_what_is_finished(user, monkeypatch, tmp_path):
    files = [str(write_stack(tmp_path / f"{name}.tif")) for name in "ab"]
    monkeypatch.setattr(dialogs, "files_to_open", lambda *_: files)
    monkeypatch.setattr(dialogs, "folder_to_use", lambda *_: str(tmp_path / "out"))
    tool, first_saved, cancelled = user.widget.tools.batch, threading.Event(), threading.Event()

    def pause(outcome):
        first_saved.set()
        assert cancelled.wait(PATIENCE)

    monkeypatch.setattr(tools, "run_batch", partial(tools.run_batch, on_outcome=pause))
    user.press(tool.begin)
    user.wait(first_saved.is_set)
    user.press(tool.cancel)
    cancelled.set()
    user.settle()
    assert [path.parent.name for path in tmp_path.glob("out/*/result.json")] == ["a"]
    assert (tool.begin.enabled, user.error) == (True, "")


def test_tiles_can_be_stopped_and_continued(user, solver):
    user.add(np.concatenate([FRAMES, FRAMES], axis=2))
    user.widget.settings.set("tile", 64)
    user.run_until(solver, 1)
    assert user.widget.progress.status.value.startswith("Tile 1 of 3")
    user.press(user.widget.stop_button)
    solver.release()
    user.settle()
    assert user.widget.progress.status.value == "Stopped after 2 of 3 tiles"
    assert not user.image()[:, 96:].any()
    user.finish(user.widget.stop_button)
    assert user.image()[:, 96:].any()
    assert solver.steps == 3
