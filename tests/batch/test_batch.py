import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile

from napari_iclass import Settings, load_result, open_stack, reconstruct
from napari_iclass.batch import Outcome, jobs, run_batch
from napari_iclass.batch.finding import Found, folder_names
from napari_iclass.batch.summary import write_summary
from napari_iclass.errors import SaveError
from napari_iclass.io.settings_file import SavedSettings
from napari_iclass.io.stack import StackSource
from tests.stack_files import contents, saved_image, small_frames, write_stack

QUICK = Settings(iterations=2, device="cpu")


@pytest.fixture
def stacks(tmp_path):
    return [write_stack(tmp_path / "data" / f"run{seed}.tif", small_frames(seed)) for seed in range(3)]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def statuses(outcomes):
    return {outcome.folder.name: outcome.status for outcome in outcomes}


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as handle:
        return {row["folder"]: row for row in csv.DictReader(handle)}


def assert_made_from(folder, seed):
    np.testing.assert_array_equal(saved_image(folder), reconstruct(small_frames(seed), QUICK).image())


def test_each_stack_gets_its_own_result_whatever_happens_to_the_others(stacks, out, monkeypatch):
    stacks[0].write_bytes(stacks[0].read_bytes()[:5000])
    constant = write_stack(stacks[0].with_name("constant.tif"), np.ones((9, 16, 16), np.uint8))
    cursed, iterate = write_stack(stacks[0].with_name("cursed.tif")), jobs.iterate
    monkeypatch.setattr(
        jobs,
        "iterate",
        lambda *given, **named: 1 / 0 if named["origin"].name == "cursed" else iterate(*given, **named),
    )
    heard = []
    outcomes = run_batch([constant, cursed, out / "absent.tif", *stacks], out, QUICK, on_outcome=heard.append)

    assert [outcome.status for outcome in outcomes] == ["failed"] * 4 + ["done"] * 2
    assert (
        statuses(heard) == statuses(outcomes) == {name: row["status"] for name, row in summary(out).items()}
    )
    assert "ZeroDivisionError" in summary(out)["cursed"]["message"]
    assert summary(out)["run1"]["message"] == load_result(out / "run1").verdict.message
    assert {path.name for path in out.iterdir()} == {"run1", "run2", "summary.csv"}
    for seed in (1, 2):
        assert_made_from(out / f"run{seed}", seed)


def test_every_index_of_an_unselected_axis_is_a_stack(tmp_path, out):
    frames = np.stack([small_frames(seed) for seed in range(4)], axis=1).reshape(20, 2, 2, 64, 64)
    path = write_stack(tmp_path / "cells.tif", frames, "TZCYX")
    assert statuses(run_batch(path, out, QUICK, select={"channel": 1})) == {
        "cells_Z0_C1": "done",
        "cells_Z1_C1": "done",
    }
    assert [outcome.status for outcome in run_batch(path, out, QUICK)] == ["done", "skipped"] * 2
    assert_made_from(out / "cells_Z1_C0", 2)
    assert [
        outcome.status for outcome in run_batch(open_stack(path, select={"Z": 0, "C": 1}), out, QUICK)
    ] == ["skipped"]


def test_folders_variables_and_bystanders(stacks, tmp_path, out):
    (tmp_path / "singles").mkdir()
    for index, frame in enumerate(small_frames(3)):
        tifffile.imwrite(tmp_path / "singles" / f"frame{index}.tif", frame)
    scipy.io.savemat(tmp_path / "two.mat", {"a": small_frames(1).T, "b": small_frames(2).T})
    (tmp_path / "notes.txt").write_text("mine")
    for status in ("done", "skipped"):  # the second time, the listing holds the output folder too
        outcomes = run_batch([*tmp_path.iterdir(), stacks[1]], out, QUICK)
        assert statuses(outcomes) == dict.fromkeys(
            ("run0", "run1", "run2", "singles", "two a", "two b"), status
        )
    assert_made_from(out / "singles", 3)
    assert_made_from(out / "run2", 2)


def test_nothing_in_a_folder_of_stacks_is_passed_over_in_silence(stacks, out):
    folder = stacks[0].parent
    stacks[1].write_bytes(b"")
    stacks[2].rename(folder / "other.dcimg").write_bytes(b"DCIMG".ljust(50_000))
    write_stack(folder / "day2" / "a.tif")
    tifffile.imwrite(folder / "preview.tif", small_frames()[0])
    for name in ("run0.rec", "notes.txt"):
        (folder / name).write_text("mine")
    run_batch(folder, out, QUICK)
    assert {name: row["status"] for name, row in summary(out).items()} == {
        "run0": "done",
        **dict.fromkeys(("run1", "other.dcimg"), "failed"),
        **dict.fromkeys(("preview.tif", "run0.rec", "day2_"), "not run"),
    }


def test_only_the_same_stack_with_the_same_settings_is_skipped(stacks, out):
    run_batch(stacks, out, QUICK)
    before = contents(out / "run0")
    write_stack(stacks[1], small_frames(3))
    (out / "run2" / "iclass.tif").unlink()
    assert statuses(run_batch(stacks, out, QUICK.replace(device="auto", memory_limit="1 GB"))) == {
        "run0": "skipped",
        "run1": "failed",
        "run2": "done",
    }
    assert_made_from(out / "run1", 1)
    for change in ({"settings": QUICK.replace(iterations=3)}, {"settings": QUICK, "sigma": 0.3}):
        (outcome,) = run_batch(stacks[:1], out, **change)
        assert (outcome.status, "--overwrite" in outcome.message) == ("failed", True)
    assert contents(out / "run0") == before

    assert [each.status for each in run_batch(stacks[:2], out, QUICK, overwrite=True)] == ["skipped", "done"]
    assert_made_from(out / "run1", 3)
    assert summary(out).keys() == {"run0", "run1", "run2"}


def test_cancelling_keeps_what_is_finished_and_a_repeat_does_the_rest(stacks, out):
    def cancel(stage, done, total):
        if stage == "run1: Solving":
            raise LookupError(done, total)

    with pytest.raises(LookupError, match="1, 3"):
        run_batch(stacks, out, QUICK, progress=cancel)
    assert [row["status"] for row in summary(out).values()] == ["done", "not run", "not run"]
    assert [outcome.status for outcome in run_batch(stacks, out, QUICK)] == ["skipped", "done", "done"]


def test_a_users_own_summary_stops_the_batch_before_it_starts(stacks, out):
    out.mkdir()
    (out / "summary.csv").write_text("mouse,weight\n")
    with pytest.raises(SaveError, match=r"summary\.csv"):
        run_batch(stacks, out, QUICK, overwrite=True)
    assert contents(out).keys() == {"summary.csv"}


def test_namesakes_and_awkward_names_get_folders_of_their_own():
    expected = {
        "/data/day1/beads.tif": "day1_beads",
        "/data/day2/Beads.tif": "day2_Beads",
        "/data/cells.tif": "cells_tif",
        "/data/cells.npy": "cells_npy",
        "/data/a?b.tif": "a_b_tif",
        "/data/a*b.tif": "a_b_tif_2",
        "/data/summary.csv.tif": "summary.csv_2",
        "/data/...tif": "stack",
        "/data/nul.tif": "_nul",
        f"/data/{'é' * 120}7.tif": "é" * 99 + "7",
    }
    stacks = [(Path(path).name.rpartition(".")[0], Path(path)) for path in expected]
    assert folder_names(stacks, ["summary.csv"]) == list(expected.values())


def test_names_stay_text_in_a_spreadsheet(out):
    expected = {
        "=1+1": "'=1+1",
        " @SUM(A1)": "' @SUM(A1)",
        "-a": "'-a",
        "a;+b": "a;'+b",
        "007": "'007",
        "2024-03-01": "'2024-03-01",
        "1e5": "'1e5",
        'é,"b"\n=c': r'é,"b"\n=c',
        "beads-2": "beads-2",
    }
    write_summary(out, [Outcome(out / name, StackSource((out,)), "failed", name) for name in expected])
    assert [(name, row["message"]) for name, row in summary(out).items()] == [
        (text, text) for text in expected.values()
    ]


def test_a_batch_that_an_earlier_release_finished_is_recognised(out):
    stack = Found("a", StackSource((out,), {"C": 1}, "T"), state="0")
    job = jobs.Job(stack, SavedSettings(Settings()))
    assert job.fingerprint == "8ced96c9de734b404db6d46925516296a3e37d2533c20f7b94a300cb13c08e51"
    assert jobs.Job(stack, SavedSettings(Settings(sample="deep"))).fingerprint != job.fingerprint
