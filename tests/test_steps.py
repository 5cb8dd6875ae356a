"""Steps, previews and the life of a result."""

import itertools
import pickle
import threading

import numpy as np
import pytest
import tifffile

from napari_iclass import Settings, iterate, open_stack, reconstruct
from napari_iclass.errors import InputError
from tests.scenes import recorded, solved


@pytest.mark.parametrize("method", ["robust", "classic"])
@pytest.mark.parametrize("pupil", [0.2, 0.12])
def test_the_last_preview_looks_like_the_result_and_lies_on_it(method, pupil):
    *_, step = iterate(recorded(frames=30, pupil=pupil).frames, Settings(method=method, iterations=150))
    result = step.result()
    assert step.preview().reweighting == result.reweighting
    for reweighting in ("balanced", "image", "frames"):
        preview = step.preview(None, reweighting)
        image = result.image(preview.sigma, reweighting)
        assert preview.sigma == pytest.approx(result.auto_sigma(reweighting), rel=1)
        assert np.corrcoef(preview.image.ravel(), image.ravel())[0, 1] > 0.93
        assert preview.image.std() == pytest.approx(image.std(), rel=0.3)
    assert np.median(np.abs(np.exp(1j * step.phase_mask) - np.exp(1j * result.phase_mask))) < 0.05


def test_looking_at_steps_does_not_change_the_run():
    steps = []
    for step in iterate(recorded().frames):
        steps.append(step)
        step.preview(0.1, "frames")
        if step.iteration % 4 == 0:
            step.result()
    np.testing.assert_array_equal(step.result().image(), solved().image())
    assert [each.iteration for each in steps] == list(range(1, solved().iterations + 1))
    assert [each.converged for each in steps] == [False] * (len(steps) - 1) + [True]
    assert steps[2].result().history == solved().history[:3]
    assert step.iterations_left == 0


def test_an_exception_from_progress_cancels_and_leaves_no_thread():
    calls, threads = itertools.count(), threading.active_count()

    def cancel(stage, done, total):
        if next(calls) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(recorded(frames=8, shape=(128, 128), seed=1).frames, progress=cancel)
    assert next(calls) <= 8
    assert threading.active_count() == threads


def test_a_result_without_its_frames_says_so_and_takes_only_the_right_ones():
    result = pickle.loads(pickle.dumps(solved()))
    np.testing.assert_array_equal(result.image(0.3), solved().image(0.3))
    with pytest.raises(InputError, match="source stack"):
        result.image(reweighting="frames")
    with pytest.raises(InputError, match="not the frames"):
        result.attach(recorded("filaments").frames)
    result.attach(recorded().frames)
    np.testing.assert_array_equal(result.image(reweighting="frames"), solved().image(reweighting="frames"))


def test_the_frames_of_an_opened_stack_carry_its_calibration_and_source(tmp_path):
    path = tmp_path / "beads.tif"
    tifffile.imwrite(
        path, recorded().frames, imagej=True, resolution=(4, 4), metadata={"unit": "um", "axes": "TYX"}
    )
    result = reconstruct(open_stack(path).frames)
    assert (result.calibration.pixel_size, result.calibration.unit) == ((0.25, 0.25), "µm")
    result.close()
    np.testing.assert_array_equal(result.image(reweighting="frames"), solved().image(reweighting="frames"))


def test_a_trial_that_runs_out_of_memory_loses_no_result(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("napari_iclass.core.models.dispatch.find_advice", fail)
    result = reconstruct(recorded().frames)
    assert result.reliable
    assert "Memory ran out" in result.verdict.advice
    assert result.image().any()
