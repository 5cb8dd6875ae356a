import itertools
import os
import signal
import threading

import pytest
import tifffile

from napari_iclass import Live, load_result, reconstruct
from napari_iclass.core.similarity import score
from napari_iclass.io.following import Follower
from tests.scenes import assert_close, recorded


def after_each_look(monkeypatch, action):
    """The recording goes on between two looks at it, so nothing is timed."""

    def look(follower, usual=Follower.look, **how):
        is_new = usual(follower, **how)
        action(follower.count)
        return is_new

    monkeypatch.setattr(Follower, "look", look)


def test_it_ends_on_enough_frames_of_a_file_that_did_not_exist(cli, monkeypatch):
    sample = recorded(frames=40)

    def record(count):
        for frame in sample.frames[count : count + 10]:
            tifffile.imwrite("new.tif", frame, append=True)

    after_each_look(monkeypatch, record)
    ran = cli("watch new.tif -o out --until-enough --idle 1000")
    assert ran.status == 0
    assert "Enough frames" in ran.out
    assert score(tifffile.imread("out/iclass.tif"), sample.truth) > 0.9


def test_it_ends_when_idle_and_the_result_finds_its_frames_in_a_source_that_grew_on(cli):
    frames = recorded().frames
    for frame in frames[:12]:
        tifffile.imwrite("a.tif", frame, append=True)
    ran = cli("watch a.tif -o out --idle 0.01 --sigma 0.3")
    assert (ran.status, ran.err) == (0, "")
    assert "12 frames, quality" in ran.out
    tifffile.imwrite("a.tif", frames[12], append=True)
    result = load_result("out")
    assert (result.sigma, len(result.corrected_frames)) == (0.3, 12)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_stop_saves_all_the_frames_so_far(number, cli, monkeypatch, usual_interrupts):
    tifffile.imwrite("a.tif", recorded().frames)
    signals = [number]
    after_each_look(monkeypatch, lambda _: signals and signal.raise_signal(signals.pop()))
    assert cli("watch a.tif -o out").status == 128 + number
    assert load_result("out").frames_used == 20
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def once_solved(monkeypatch, action):
    """The action follows the first update, and the watch waits for it."""
    done = threading.Event()

    def update(live, usual=Live._update):
        usual(live)
        if not done.is_set():
            action()
            done.set()

    monkeypatch.setattr(Live, "_update", update)
    looks = itertools.count()
    after_each_look(monkeypatch, lambda _: next(looks) and done.wait())


def test_a_restart_saves_the_new_sample_alone(cli, monkeypatch):
    new = recorded(seed=1).frames[:8]
    tifffile.imwrite("a.tif", recorded().frames[:10])
    once_solved(monkeypatch, lambda: tifffile.imwrite("a.tif", new))
    assert cli("watch a.tif -o out --idle 0.01").status == 0
    assert_close(load_result("out").confocal, reconstruct(new).confocal)


@pytest.mark.parametrize("failure", ["memory", "vanishing"])
def test_the_update_before_a_failure_is_saved(failure, cli, monkeypatch):
    def run_out(*_, **__):
        raise MemoryError

    def fail():
        monkeypatch.setattr("napari_iclass.live.iterate", run_out)
        tifffile.imwrite("a.tif", recorded().frames) if failure == "memory" else os.remove("a.tif")  # noqa: PTH107

    tifffile.imwrite("a.tif", recorded().frames[:10])
    once_solved(monkeypatch, fail)
    ran, result = cli("watch a.tif -o out --idle 0.01"), load_result("out")
    assert (ran.status, result.frames_used) == (1, 10)
    assert ("memory ran out" if failure == "memory" else "not found") in ran.err
    assert "may lack frames" in result.warnings[-1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("nothing.tif --idle 0.01", "was not found"),
        ("beads.tif --idle 0", "above 0"),
        ("beads.tif --idle 0.01 --crop 0 9999 0 9999", "must lie within"),
    ],
)
def test_errors_name_their_cause(cli, line, words):
    ran = cli(f"watch -o out {line}")
    assert ran.status == 1
    assert words in ran.err
