import re
import signal

import numpy as np
import pytest
import scipy.io
import tifffile

from napari_iclass import Settings, compare, load_result, reconstruct
from napari_iclass.commands.support import solving
from napari_iclass.commands.support.terminal import ProgressBar
from tests.stack_files import contents, saved_image, small_frames, write_stack


def test_run_writes_what_python_computes_and_says_what_happened(cli, tmp_path):
    frames = small_frames().copy()
    frames[7] = 0
    write_stack(tmp_path / "dark.tif", frames)
    tifffile.imwrite("reference.tif", small_frames().mean(axis=0))
    ran = cli("run dark.tif -o out --device cpu --corrected-frames --reference reference.tif")

    expected = reconstruct(frames, Settings(device="cpu"))
    assert (ran.status, ran.err) == (0, "")
    np.testing.assert_array_equal(saved_image(tmp_path / "out"), expected.image())
    assert tifffile.imread("out/corrected_frames.tif").shape == (19, 64, 64)
    score = compare(expected, small_frames().mean(axis=0)).correlation
    for words in ("20 frames of 64×64", "of memory", "Device: CPU", "1 blank frame (7)", f"{score:.3f}"):
        assert words in ran.out
    assert expected.verdict.message in ran.out


def test_every_setting_has_a_flag(cli):
    ran = cli(
        "run -o out --method classic --iterations 2 --tolerance 0 --frame-range 1 19 --crop 0 60 2 62 "
        "--low-pass 0.8 --edge tukey --taper 0.3 --no-repair --svd 0 12 --tile 40 --tile-overlap 0.3 "
        "--device cpu --memory-limit 1GB --sigma 1e-2 --reweighting frames beads.tif"
    )
    assert ran.status == 0
    saved = load_result("out")
    assert saved.chosen == (0.01, "frames")
    assert saved.settings == Settings(
        method="classic",
        iterations=2,
        tolerance=0,
        frame_range=(1, 19),
        crop=(0, 60, 2, 62),
        low_pass=0.8,
        edge="tukey",
        taper=0.3,
        repair=False,
        svd=(0, 12),
        tile=40,
        tile_overlap=0.3,
        device="cpu",
        memory_limit=10**9,
    )
    usage = cli("run --help").out
    assert all(f"--{name.replace('_', '-')}" in usage for name in Settings.model_fields)


def test_settings_repeat_a_run_with_its_selection_and_flags_win(cli, tmp_path):
    write_stack(tmp_path / "two.tif", np.stack([small_frames(1), small_frames(2)], axis=1), "TCYX")
    cli("run two.tif -o first --select channel=1 --crop 0 60 0 60 --iterations 4 --sigma 0.123")
    cli("run --settings first/result.json -o again")
    cli("run two.tif --settings first -o named")
    assert contents(tmp_path / "again") == contents(tmp_path / "named") == contents(tmp_path / "first")

    cli("run --settings first -o changed --select C=0 --no-crop --reweighting image")
    expected = reconstruct(small_frames(1), Settings(iterations=4)).image(None, "image")
    np.testing.assert_array_equal(saved_image(tmp_path / "changed"), expected)


def test_a_recorded_selection_does_not_hinder_a_stack_without_those_axes(cli):
    scipy.io.savemat("two.mat", {"a": small_frames(1).T, "b": small_frames(2).T})
    assert cli("run two.mat --variable b -o first --iterations 2").status == 0
    assert cli("run two.mat --settings first -o again").status == 0
    assert cli("run beads.tif --settings first -o other").status == 0
    assert load_result("again").origin.source.variable == "b"
    assert load_result("other").settings.iterations == 2


def test_an_earlier_result_is_refused_before_any_work(cli, monkeypatch):
    cli("run beads.tif -o out --iterations 2")
    with monkeypatch.context() as patch:
        patch.setattr(solving, "iterate", lambda *_, **__: pytest.fail("the run began"))
        ran = cli("run beads.tif -o out")
    assert (ran.status, "--overwrite" in ran.err) == (1, True)
    assert cli("run beads.tif -o out --iterations 3 --overwrite").status == 0
    assert load_result("out").settings.iterations == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.tif -o out", "absent.tif was not found"),
        ("run -o out", "No stack was given"),
        ("run beads.tif", "required: -o"),
        ("run beads.tif --output=", "the path is empty"),
        ("run beads.tif -o beads.tif", "not a folder"),
        ("run beads.tif -o out --iterations many", "iterations cannot be 'many'.*1 to"),
        ("run beads.tif -o out --crop 0 99 0 99", "crop.*within the frame"),
        ("run beads.tif -o out --sigma nan", "sigma"),
        ("run beads.tif -o out --select C", "not like C=1"),
        ("run beads.tif -o out --select C=0,c=1", "axis c twice"),
        ("run beads.tif -o out --select Z=3", "no axis 'Z'"),
        ("run beads.tif -o out --memory-limit 1kB", "of memory"),
        ("run beads.tif -o out --settings beads.tif", "JSON"),
        ("run beads.tif -o out --reference absent.tif", "absent.tif"),
        ("run beads.tif -o out --scheduler=", "Add --tile"),
        ("run beads.tif -o out --scheduler= --tile 32", "No Dask scheduler"),
        ("rnu beads.tif", "nearest command is run"),
        ("compare . beads.tif", "holds no result.json"),
        ("svd beads.tif -o plot.pdf", r"End its name with \.png"),
        ("simulate --frames 0", "frames is 0"),
        ("simulate --fill none", "fill is None"),
        ("simulate --target stars", "no target or file 'stars'"),
        ("simulate a.tif --truth a.tif", "same name"),
        ("simulate beads.tif --overwrite", "never overwritten"),
    ],
)
def test_a_users_error_is_one_line_and_changes_nothing(cli, tmp_path, line, message):
    before, ran = contents(tmp_path), cli(line)
    assert ran.status in (1, 2)
    assert re.fullmatch(f"Error: .*{message}.*\n", ran.err)
    assert contents(tmp_path) == before


def test_control_codes_in_a_name_do_not_reach_the_terminal(cli):
    assert r"a\x1b[2J\n.tif" in cli("run -o out", "a\x1b[2J\n.tif").err


def press_ctrl_c(monkeypatch, stage, times=1):
    draw = ProgressBar.__call__

    def press(bar, now, done, *rest):
        draw(bar, now, done, *rest)
        if done == 3 and re.match(stage, now):
            for _ in range(times):
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(ProgressBar, "__call__", press)


@pytest.mark.usefixtures("usual_interrupts")
class TestCtrlC:
    def test_it_saves_the_result_so_far_but_not_over_a_finished_one(self, cli, tmp_path, monkeypatch):
        press_ctrl_c(monkeypatch, "Solving")
        assert cli("run beads.tif -o out").status == 130
        before = contents(tmp_path / "out")
        assert cli("run beads.tif -o out --overwrite").status == 130
        assert before.items() < contents(tmp_path / "out").items()
        for saved in map(load_result, ("out", "out/interrupted-1")):
            assert (saved.iterations, "stopped by hand" in saved.warnings[-1]) == (3, True)

    @pytest.mark.parametrize(("stage", "times"), [("(?!Solving|Saving)", 1), ("Solving", 2), ("Saving", 2)])
    def test_while_loading_or_twice_it_abandons_the_run(self, cli, tmp_path, monkeypatch, stage, times):
        press_ctrl_c(monkeypatch, stage, times)
        ran = cli("run beads.tif -o out")
        assert (ran.status, ran.err.count("\n"), (tmp_path / "out").exists()) == (130, 1, False)

    def test_it_lets_a_save_finish(self, cli, monkeypatch):
        press_ctrl_c(monkeypatch, "Saving")
        assert cli("run beads.tif -o out").status == 0
        assert load_result("out").converged


def test_giving_up_is_not_called_reaching_the_limit(cli):
    tifffile.imwrite("noise.tif", np.random.default_rng(0).poisson(100, (20, 48, 48)).astype("u2"))
    assert "Reached the limit after 2 iterations" in cli("run noise.tif -o short --iterations 2").out
    assert "Gave up after" in cli("run noise.tif -o long").out
