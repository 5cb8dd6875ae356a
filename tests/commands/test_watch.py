import signal

import pytest
import tifffile

from napari_iclass import load_result
from napari_iclass.core.similarity import score
from napari_iclass.io.following import Follower
from tests.scenes import recorded


def after_each_look(monkeypatch, action):
    """The recording goes on between two looks at it, so nothing is timed."""

    def poll(follower, poll=Follower.poll):
        yield from poll(follower)
        action(follower.count)

    monkeypatch.setattr(Follower, "poll", poll)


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


def test_ctrl_c_saves_all_the_frames_so_far(cli, monkeypatch, usual_interrupts):
    tifffile.imwrite("a.tif", recorded().frames)
    after_each_look(monkeypatch, lambda _: signal.raise_signal(signal.SIGINT))
    assert cli("watch a.tif -o out").status == 130
    assert load_result("out").frames_used == 20


def test_a_replaced_source_is_an_error_once_the_result_is_saved(cli, monkeypatch):
    tifffile.imwrite("a.tif", recorded().frames[:10])
    after_each_look(monkeypatch, lambda _: tifffile.imwrite("a.tif", recorded().frames[5:]))
    ran = cli("watch a.tif -o out")
    assert ran.status == 1
    assert "have changed" in ran.err
    assert load_result("out").frames_used == 10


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
