"""Each kind of scatterer through the public API, against simulated objects."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import tifffile

from napari_iclass import IClassError, Settings, iterate, load_result, plan_memory, reconstruct
from napari_iclass.batch import run_batch
from napari_iclass.core.similarity import score
from tests.backends.stand_in import StandIn
from tests.changing_scenes import changing
from tests.core.imaging.test_pupil import strehl
from tests.core.models.runs import run, sample
from tests.pupil_scenes import aberrated
from tests.scenes import assert_close, noise, recorded, solved

KINDS = ("varying", "changing")


def psfs_of(kind, result):
    """What only this kind of fit finds: the grid of local PSFs, or the halo within which the PSFs flicker."""
    psfs = result.local_psfs.sheet() if kind == "varying" else result.psf
    assert np.ptp(psfs) > 0
    return psfs


@pytest.mark.parametrize("kind", KINDS)
def test_a_default_run_suggests_the_scatterer_that_recovers_the_object(kind):
    plain, result, truth = reconstruct(sample(kind).frames), run(kind)[1], sample(kind).truth
    assert (plain.suggested_scatterer, bool(plain.reliable)) == (kind, False)
    assert (result.suggested_scatterer, result.reliable, result.converged) == (None, True, True)
    assert score(result.image(), truth) > max(0.8, score(plain.image(), truth) + 0.08)
    assert result.resolution.period < 6


@pytest.mark.parametrize("kind", KINDS)
def test_steps_count_on_and_only_the_last_one_ends_the_run(kind):
    steps, result = run(kind)
    assert [step.iteration for step in steps] == list(range(1, result.iterations + 1))
    assert all(step.iterations_left and step.iteration < step.limit for step in steps[:-1])
    assert [step.converged for step in steps].index(True) == len(steps) - 1
    assert steps[-1].iterations_left == 0


@pytest.mark.parametrize("kind", KINDS)
def test_the_preview_becomes_the_image_in_its_place(kind):
    steps, result = run(kind)
    image, _, reweighting = steps[-1].preview()
    assert reweighting == result.reweighting
    assert np.corrcoef(image.ravel(), result.image().ravel())[0, 1] > 0.85
    assert score(steps[0].preview().image, sample(kind).truth) < score(image, sample(kind).truth) - 0.1
    assert steps[-1].phase_mask.shape == result.shape
    assert not np.allclose(steps[-1].preview(3).image, steps[-1].preview(0.03).image)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stopped_run_is_unsettled_and_goes_on_to_the_same_result(kind):
    steps, expected = iterate(sample(kind).frames, Settings(scatterer=kind)), run(kind)[1]
    early = next(itertools.islice(steps, expected.iterations // 3, None)).result()
    assert (early.verdict.cause, early.converged) == ("unsettled", False)
    *_, last = steps
    assert_close(last.result().image(), expected.image())


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_result_opens_as_it_was_and_can_be_replaced(kind, tmp_path):
    result = run(kind)[1]
    for copy in load_result(result.save(tmp_path, reweighting="frames")), pickle.loads(pickle.dumps(result)):
        assert (copy.verdict, copy.reweightings) == (result.verdict, run(kind)[0][0].reweightings)
        assert_close(copy.image(0.05, "image"), result.image(0.05, "balanced"))
        np.testing.assert_array_equal(psfs_of(kind, copy), psfs_of(kind, result))
    assert (tmp_path / "local_psfs.tif").exists() == (kind == "varying")
    solved().save(tmp_path, overwrite=True)
    assert not (tmp_path / "local_psfs.tif").exists()
    assert_close(load_result(tmp_path).psf, solved().psf)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_solves_it_once(kind, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", sample(kind).frames)
    arguments = [tmp_path / "a.tif"], tmp_path / "out", Settings(scatterer=kind, iterations=3)
    assert [run_batch(*arguments)[0].status for _ in range(2)] == ["done", "skipped"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_card_gives_the_same_within_the_same_precision(kind, monkeypatch):
    # The stand-in is slow, so the first grid is made to win at once, on a small stack.
    monkeypatch.setattr("napari_iclass.core.models.varying.search.GAIN_OVER_ONE", -9)
    frames = changing().frames if kind == "changing" else recorded(frames=15, shape=(64, 64)).frames
    machine, outcomes = StandIn().install(monkeypatch), []
    for device in "cpu", "cuda":
        for step in iterate(frames, Settings(scatterer=kind, device=device)):
            if step.iteration > 5 and step.preview(reweighting="image").reweighting == "balanced":
                break
        result = step.result()
        outcomes.append((step.preview(0.1).image, result.image(0.1), psfs_of(kind, result)))
    for expected, found in zip(*outcomes, strict=True):
        assert_close(found, expected, 0.02)
    assert machine.launches
    assert not machine.double_precision


@pytest.mark.parametrize("kind", KINDS)
def test_the_least_memory_that_is_planned_is_enough(kind):
    frames, expected, settings = sample(kind).frames, run(kind)[1], Settings(scatterer=kind, device="cpu")
    while (plan := plan_memory(frames, settings)).mode != "scratch":
        settings = settings.replace(memory_limit=plan.needed - 1)
    tracemalloc.start()
    image = reconstruct(frames, settings).image()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.3 * plan.needed < peak <= plan.needed
    assert score(image, expected.image()) > 0.98


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("setting", [{"method": "classic"}, {"svd": (0, 5)}, {"tile": 64}], ids=str)
def test_settings_for_a_static_scatterer_are_refused_or_dropped(kind, setting):
    with pytest.raises(IClassError, match=f"{kind} scatterer does not work with {next(iter(setting))}"):
        Settings(scatterer=kind, **setting)
    assert Settings(low_pass=0.5, **setting).with_scatterer(kind) == Settings(low_pass=0.5, scatterer=kind)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("count", "shape"), [(2, (40, 40)), (12, (8, 9)), (12, (48, 61))])
def test_noise_is_never_reliable_and_still_saves(kind, count, shape, tmp_path):
    result = reconstruct(noise(count, shape), Settings(scatterer=kind))
    assert not result.reliable
    assert result.iterations <= 80
    assert load_result(result.save(tmp_path)).verdict.cause


@pytest.mark.parametrize(
    "control", [{"still_light": True, "shake": 1}, {"unstable_scatterer": True}], ids=str
)
def test_local_psfs_do_not_make_a_control_reliable(control):
    frames = recorded(frames=15, shape=(64, 64), **control).frames
    assert reconstruct(frames, Settings(scatterer="varying")).reliable is False


def test_too_few_patterns_for_a_grid_end_the_run_with_the_ordinary_fit():
    *_, last = iterate(recorded(frames=15, shape=(64, 64), period=4).frames, Settings(scatterer="varying"))
    assert (last.iterations_left, last.result().verdict.cause) == (0, "few_patterns")


def test_where_one_psf_is_enough_varying_gives_the_ordinary_result():
    result = reconstruct(recorded().frames, Settings(scatterer="varying", tolerance=0))
    assert (result.local_psfs, result.verdict, result.converged) == (None, solved().verdict, True)
    assert result.iterations > solved().iterations
    assert_close(result.image(), solved().image())


@pytest.mark.parametrize("limit", [1, 40])
def test_the_limit_counts_both_fits(limit):
    result = reconstruct(sample("varying").frames, Settings(scatterer="varying", iterations=limit))
    assert (result.iterations, result.converged, result.verdict.cause) == (limit, False, "unsettled")


def test_a_changing_scatterer_has_a_halo_but_no_fixed_psf():
    result, frames = run("changing")[1], changing().frames
    assert result.shifts is None
    assert np.corrcoef(result.confocal.ravel(), frames.mean(0).ravel())[0, 1] > 0.99
    assert result.psf[25:55, 25:55].sum() > 0.7
    for member in lambda: result.corrected_frames, lambda: result.column(3, 3), result.pupil:
        with pytest.raises(IClassError, match="no fixed PSF"):
            member()


def test_speckled_light_is_sent_back_to_the_static_scatterer():
    result = reconstruct(recorded().frames, Settings(scatterer="changing"))
    assert (result.reliable, result.suggested_scatterer) == (False, "static")


def test_the_pupil_would_refocus_the_light():
    _, true, result = aberrated()
    assert strehl(true, result.pupil()) > 0.8 > 2 * strehl(true, np.abs(true))
    assert result.fit_pupil().radius == pytest.approx(0.2, abs=0.015)
    with pytest.raises(IClassError, match="starts fitted a pupil"):
        result.pupil(radius=0.05)


def test_there_is_no_pupil_for_several_psfs_or_an_unreliable_one():
    for result, reason in (run("varying")[1], "several PSFs"), (solved(still_light=True), "not reliable"):
        with pytest.raises(IClassError, match=reason):
            result.pupil()
