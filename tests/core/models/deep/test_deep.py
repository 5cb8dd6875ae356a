"""Two simulated planes, whose pictures, PSFs and distance are known."""

import pickle
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import signal

from napari_iclass import Settings, iterate, load_result, plan_memory, reconstruct
from napari_iclass.core.models.deep import checks, depths, search
from napari_iclass.core.models.deep.checks import FILLED, null_level
from napari_iclass.core.models.deep.planes import Planes
from napari_iclass.core.models.deep.solver import PlaneSolver
from napari_iclass.core.similarity import score
from napari_iclass.errors import SettingsError
from napari_iclass.loading import load, select
from napari_iclass.simulation import Scene, simulate
from napari_iclass.simulation.scatterers import Scatterer, centred, scattered_psf
from tests.scenes import TWO_PLANES, assert_close, recorded, solved

DEEP = Settings(sample="deep", device="cpu")
FLAT = {**TWO_PLANES, "depths": ()}


@cache
def run():
    steps = list(iterate(recorded(**TWO_PLANES).frames, DEEP))
    return steps, steps[-1].result()


def order(result):
    """For each true plane, the index of the one that shows it."""
    true = recorded(**TWO_PLANES).planes
    return [int(np.argmax([score(plane, each) for plane in result.planes])) for each in true]


def offset(image, truth):
    match = signal.correlate(image - image.mean(), truth - truth.mean())
    return np.array(np.unravel_index(match.argmax(), match.shape))


def test_each_plane_is_restored_in_register_with_its_own_psf():
    sample, (_, result) = recorded(**TWO_PLANES), run()
    assert result.reliable
    assert [verdict.reliable for verdict in result.plane_verdicts] == [True, True]
    planes, psfs = result.planes[order(result)], result.plane_psfs[order(result)]
    for plane, true, psf, depth in zip(planes, sample.planes, psfs, (0, 8), strict=True):
        assert score(plane, true) > 0.85
        assert score(psf, Scatterer(sample.scene, defocus=depth).psf_at(50, 50)) > 0.85
    assert np.abs(np.subtract(*map(offset, planes, sample.planes))).max() <= 1
    assert min(score(solved(**TWO_PLANES).image(), true) for true in sample.planes) < 0.6


def test_the_image_is_their_sum_and_sigma_acts_on_each():
    _, result = run()
    assert_close(result.planes.sum(axis=0), result.image(), share=1e-3)
    assert_close(result.planes_at(None, "balanced").sum(axis=0), result.image(None, "balanced"), share=1e-3)
    for hazy, clear in zip(result.planes_at(10), result.planes_at(0.1), strict=True):
        assert clear.std() / clear.mean() > 1.1 * hazy.std() / hazy.mean()


def test_the_depths_are_the_simulated_defocus():
    _, result = run()
    assert result.depths == pytest.approx([0, 8], abs=0.7)
    assert "up and down cannot be told apart" in result.verdict.message
    paraxial = result.depths * 0.5 * 1.33 / (np.pi * 0.1**2)
    assert result.depths_in_micrometres(0.1, 0.5, 1.33) == pytest.approx(paraxial, rel=0.01)


@pytest.mark.parametrize("optics", [(1.4, 0.5, 1.33), (0, 0.5, 1), (0.5, 520, 1), ("high", 0.5, 1)])
def test_impossible_optics_are_refused(optics):
    with pytest.raises(SettingsError, match="aperture"):
        run()[1].depths_in_micrometres(*optics)


def test_psfs_of_two_scatterers_have_no_depths(monkeypatch):
    monkeypatch.setattr(depths, "STARTS", (2, 2))
    psfs = np.array(
        [centred(scattered_psf(5, 0.2, np.random.default_rng(seed)), (48, 48)) for seed in (0, 1)]
    )
    mtf = np.abs(np.fft.fftshift(np.fft.fft2(psfs[0])))
    assert depths.find_places(psfs, mtf, lambda *_: None) is None


def test_without_a_pupil_the_order_is_said_to_be_unknown(monkeypatch, tmp_path):
    monkeypatch.setattr(depths, "STARTS", (0, 0))
    run()[0][-1].result().save(tmp_path)
    result = load_result(tmp_path)
    assert len(result.planes) == 2
    assert result.depths is result.depths_in_micrometres(0.5, 0.5, 1) is None
    assert "order is unknown" in result.verdict.message


def test_a_flat_sample_gives_the_default_image_as_its_one_plane():
    result, default = reconstruct(recorded(**FLAT).frames, DEEP), solved(**FLAT)
    assert (result.reliable, result.converged, result.depths.tolist()) == (True, True, [0])
    assert_close(result.planes, default.image()[None])
    assert (default.planes, default.depths, default.plane_verdicts) == (None, None, ())


def test_a_run_that_is_stopped_shows_no_unconfirmed_plane_and_is_not_called_reliable():
    steps, result = run()
    early = steps[solved(**TWO_PLANES).iterations + 2]
    stopped = early.result()
    assert (len(stopped.planes), stopped.reliable, stopped.converged) == (1, None, False)
    assert "Continue" in stopped.verdict.message
    assert [step.iterations_left > 0 for step in steps] == [True] * (len(steps) - 1) + [False]
    truth = recorded(**TWO_PLANES).truth
    assert score(steps[-1].preview().image, truth) > score(early.preview().image, truth)
    assert result.converged


def test_the_planes_are_saved_and_reopened_whole(tmp_path):
    _, result = run()
    result.save(tmp_path)
    for copy in load_result(tmp_path), pickle.loads(pickle.dumps(result)):
        assert_close(copy.planes_at(0.3, "balanced"), result.planes_at(0.3, "balanced"))
        assert_close(copy.planes, result.planes)
        assert_close(copy.plane_psfs, result.plane_psfs)
        assert (copy.depths.tolist(), copy.plane_verdicts) == (result.depths.tolist(), result.plane_verdicts)


@pytest.mark.parametrize(
    "damage",
    [{"planes": np.ones((2, 3, 3))}, {"planes_depths": np.full(2, np.nan)}, {"planes_verdicts": "[1]"}],
)
def test_damaged_planes_are_noticed(damage):
    _, result = run()
    with pytest.raises(ValueError, match=r"do not suit|validation error"):
        Planes.from_arrays(result.solutions[0].model_data.arrays() | damage, result.shape)


@pytest.mark.parametrize(
    "other",
    [{"scatterer": "changing"}, {"scatterer": "varying"}, {"method": "classic"}, {"tile": 64}],
    ids=str,
)
def test_what_it_cannot_be_combined_with_is_refused(other):
    with pytest.raises(SettingsError, match=next(iter(other))):
        Settings(sample="deep", **other)


def test_on_scratch_disk_it_gives_the_same_planes_within_the_plan(monkeypatch):
    frames, expected, settings = recorded(**TWO_PLANES).frames, run()[1], DEEP
    while (plan := plan_memory(frames, settings)).mode != "scratch":
        settings = settings.replace(memory_limit=plan.needed - 1)
    monkeypatch.setattr(depths, "STARTS", (0, 0))
    tracemalloc.start()
    result = reconstruct(frames, settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plan.needed
    assert all(max(score(plane, each) for plane in result.planes) > 0.98 for each in expected.planes)


def test_a_default_run_of_two_planes_is_advised_and_a_flat_one_passes_the_screen():
    verdict, flat = solved(**TWO_PLANES).verdict, (solved()._field.whole, solved().solutions[0])
    assert (bool(verdict.reliable), verdict.remedy) == (False, {"sample": "deep"})
    assert "other depth" in verdict.message
    assert null_level(*flat) < FILLED


def test_a_weak_scatterer_has_no_nulls_either_but_its_trial_finds_no_plane():
    result = solved(**FLAT | {"halo": 1})
    fitted = result._field.whole, result.solutions[0]
    assert null_level(*fitted) > FILLED
    assert checks.advise(*fitted, lambda: None) is None


def behind_a_core(haze):
    """Filaments, and cells far out of focus. A third of the light of either is not scattered."""
    scene = Scene(target="filaments", deep_target="cells", shape=(128, 128), frames=32, halo=12, photons=None)
    scene = replace(scene, depths=(40,), deep_light=haze, pupil=0.22, fill=0.7, seed=1)
    sample = simulate(scene)
    light = sample.frames / sample.frames.mean()
    clear = simulate(replace(scene, halo=0, depths=(0,))).frames
    return np.random.default_rng(0).poisson(900 * (2 * light + clear / clear.mean())).astype("u2")


@pytest.mark.parametrize(("haze", "cause"), [(3, "haze"), (0, None)])
def test_haze_that_is_imaged_with_the_sample_is_not_plainly_reliable(haze, cause):
    frames = behind_a_core(haze)
    assert reconstruct(frames).verdict.cause == cause
    assert reconstruct(frames, DEEP).verdict.cause == cause


def test_planes_that_leave_much_light_unexplained_are_not_called_reliable(monkeypatch):
    monkeypatch.setattr(depths, "STARTS", (0, 0))
    monkeypatch.setattr(search, "MAX_PLANES", 2)
    result = reconstruct(recorded(**TWO_PLANES | {"depths": (8, -8, 16), "frames": 50}).frames, DEEP)
    assert (len(result.planes), result.reliable) == (2, None)
    assert "may be missing" in result.verdict.message


def test_the_trial_for_depth_also_follows_a_classic_run_of_oversampled_frames():
    frames = recorded("filaments", **TWO_PLANES | {"pupil": 0.12}).frames
    matrix = load(select(frames, Settings(method="classic")), "cpu").field.whole
    solution = reconstruct(frames).solutions[0]
    *_, last = search.search(PlaneSolver(matrix, 24), solution.correction)
    assert len(last.planes) == 2
