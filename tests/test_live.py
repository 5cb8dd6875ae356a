"""Reconstructing frames as they arrive."""

import runpy
import threading
from pathlib import Path

import numpy as np
import pytest

from napari_iclass import IClassError, Settings, reconstruct
from napari_iclass.core.catalogue import MODELS
from napari_iclass.core.models import dispatch
from napari_iclass.core.similarity import score
from napari_iclass.live import Live, estimate_quality
from tests.scenes import assert_close, noise, recorded

BEADS = {"frames": 40}
CHANGING = {"frames": 16, "shape": (64, 64), "unstable_scatterer": True, "even_light": True}


def updates_at(counts, frames, settings=None):
    """One update at each of `counts`. Holding the lock keeps any from ending in between."""
    updates = []
    with Live(settings, updates.append) as live:
        for count in counts:
            with live._changed:
                for frame in frames[live.count : count]:
                    live.add(frame)
            live.result()
    return [update for update in updates if update.frames in counts]


def test_updates_start_warm_match_the_ordinary_run_and_come_to_enough():
    sample = recorded(**BEADS)
    first, *_, last = updates_at([3, 12, 18, 27, 40], sample.frames)
    assert (first.quality, first.enough, first.result.verdict.cause) == (0, False, "few_frames")
    assert last.enough
    assert last.message.startswith("Enough frames. Reliable")
    cold = reconstruct(sample.frames)
    assert last.result.iterations < cold.iterations
    assert score(last.result.image(), sample.truth) > score(cold.image(), sample.truth) - 0.01


def test_no_start_has_seen_the_frames_that_judge_it(monkeypatch):
    static, fits = MODELS["static"], []

    def fit(matrix, start=None, fit=dispatch.FITS[static]):
        fits.append((matrix.spectra.fitted, start))
        return fit(matrix, start)

    monkeypatch.setitem(dispatch.FITS, static, fit)
    updates = updates_at(range(10, 21), recorded(**BEADS).frames)
    seen = {id(update.result.solutions[0].correction): update.frames for update in updates}
    warm = [(seen[id(start)], fitted) for fitted, start in fits if id(start) in seen]
    assert warm
    assert all(frames <= fitted for frames, fitted in warm)


def test_a_burst_skips_updates_loses_no_frame_and_can_be_enough():
    frames, updates, go_on = recorded(**BEADS).frames, [], threading.Event()
    buffer = np.empty_like(frames[0])  # a camera uses its buffer again
    with Live(on_update=lambda update: (updates.append(update), go_on.wait())) as live:
        for frame in frames:
            buffer[:] = frame
            live.add(buffer)
        go_on.set()
        assert_close(live.result().confocal, reconstruct(frames).confocal)
    assert len(updates) <= 2
    assert live.enough


def test_a_stuck_diffuser_is_named_and_never_enough():
    for update in updates_at([8, 12, 20], recorded(still_light=True).frames):
        assert "diffuser" in update.message
        assert not update.enough


def test_advice_is_tried_seldom_and_stands_in_between(monkeypatch):
    trials = []

    def advised(matrix, *others, advised=dispatch.find_advice):
        trials.append(matrix.spectra.count)
        return advised(matrix, *others)

    monkeypatch.setattr(dispatch, "find_advice", advised)
    updates = updates_at([14, 15, 16], recorded(**CHANGING).frames)
    assert [update.result.suggested_scatterer for update in updates] == ["changing"] * 3
    assert len([count for count in trials if count >= 14]) == 1


@pytest.mark.parametrize(
    "settings",
    [Settings(**model.chosen_by, iterations=4) for model in MODELS.values()]
    + [Settings(method="classic", iterations=4), Settings(tile=48, iterations=4)],
)
def test_every_model_runs(settings):
    updates = updates_at([8, 12], recorded(shape=(64, 64)).frames, settings)
    assert [update.result.frames_used for update in updates] == [8, 12]
    assert all(update.result.reliable or not update.enough for update in updates)


def test_a_range_of_frames_may_reach_beyond_those_so_far():
    frames, settings = recorded().frames, Settings(frame_range=(3, 16), frame_step=2)
    early, late = updates_at([10, 20], frames, settings)
    assert_close(early.result.confocal, reconstruct(frames[3:10:2]).confocal)
    assert_close(late.result.confocal, reconstruct(frames[3:16:2]).confocal)


def test_bad_frames_are_refused_and_the_rest_are_kept():
    frames = recorded().frames
    with Live() as live:
        live.add(frames[0])
        with pytest.raises(IClassError, match="not yet two frames"):
            live.result()
        with pytest.raises(IClassError, match=r"50×96 pixels .* are 96×96"):
            live.add(frames[1, :50])
        with pytest.raises(IClassError, match="one grey frame at a time"):
            live.add(frames)
        live.add(frames[1].astype(np.float32))
        assert live.result().frames_used == 2
    with pytest.raises(IClassError, match="closed"):
        live.add(frames[2])


def test_dark_first_frames_fail_only_their_own_updates():
    with Live() as live:
        for frame in np.zeros((3, 96, 96), "u2"):
            live.add(frame)
        with pytest.raises(IClassError) as error:
            live.result()
        assert (live.latest.result, live.latest.message) == (None, str(error.value))
        for frame in recorded().frames:
            live.add(frame)
        assert live.result().reliable


def test_closing_cancels_a_run_that_would_not_end():
    before = set(threading.enumerate())
    with Live(Settings(method="classic", iterations=100_000, tolerance=0)) as live:
        for frame in noise(30, (128, 128)):
            live.add(frame)
    assert live.latest is None
    assert not [thread for thread in set(threading.enumerate()) - before if "live" in thread.name]
    with pytest.raises(IClassError, match="before close"):
        live.result()


def test_the_quality_of_a_mean_of_noisy_pictures_is_its_correlation_with_the_truth():
    random = np.random.default_rng(0)
    truth = random.normal(size=(200, 200))
    pictures = truth + random.normal(0, 2, (20, 200, 200))
    now, earlier = pictures.mean(0), pictures[:13].mean(0)
    assert estimate_quality(score(now, earlier), 13 / 20) == pytest.approx(score(now, truth), abs=0.005)


def test_an_update_copies_no_frame_and_a_failed_one_keeps_the_result_before(monkeypatch):
    frames, stacks = recorded().frames, []

    def run_out(stack, *_, **__):
        stacks.append(stack)
        raise MemoryError

    with Live() as live:
        for frame in frames[:6]:
            live.add(frame)
        before = live.result()
        monkeypatch.setattr("napari_iclass.live.iterate", run_out)
        for frame in frames[6:8]:
            live.add(frame)
            with pytest.raises(MemoryError):
                live.result()
    assert live.last_result is before
    assert np.shares_memory(stacks[0][0], stacks[1][0])


def test_a_frame_may_be_on_a_gpu():
    class OnGpu:
        __cuda_array_interface__ = None

        def __init__(self, frame):
            self.get = frame.copy

    frames = recorded().frames[:3]
    with Live() as live:
        for frame in frames:
            live.add(OnGpu(frame))
        assert_close(live.result().confocal, reconstruct(frames).confocal)


def test_the_example_cancels_a_real_acquisition_engine(monkeypatch, tmp_path):
    monkeypatch.setenv("PYMM_LOG_FILE", "0")
    monkeypatch.setenv("PYMM_SIGNALS_BACKEND", "psygnal")  # though other tests have started Qt
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples/live_camera.py"))
    sample = recorded(frames=150)
    core = example["core_with"](example["SimulatedCamera"](sample.frames))
    cancelled = []
    core.mda.events.sequenceCanceled.connect(cancelled.append)
    monkeypatch.setattr(core, "getPixelSizeUm", lambda *_: 0.25)
    result = example["record_until_enough"](core, raw=tmp_path / "raw.tif")
    assert result.calibration.pixel_size == result.origin.source.open().calibration.pixel_size == (0.25, 0.25)
    np.testing.assert_array_equal(result.origin.source.open().frames, sample.frames[: result.frames_used])
    assert cancelled
    assert result.frames_used < 150
    assert score(result.image(), sample.truth) > 0.9
