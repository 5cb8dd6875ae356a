"""What aligning costs: passes over the frames, and memory."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest
from scipy import ndimage

from napari_iclass import Settings, load_result, plan_memory, reconstruct
from napari_iclass.core.similarity import score
from napari_iclass.loading import load, select
from napari_iclass.simulation import Scene, simulate
from tests.scenes import assert_close, recorded, solved

SCENE = {"target": "filaments", "frames": 24, "shape": (128, 112)}


def passes(frames, settings=None):
    ends = Counter()
    load(
        select(frames, settings or Settings()),
        "cpu",
        lambda stage, done, total: ends.update({stage: done == total}),
    )
    return ends


def test_a_glance_is_enough_for_still_frames_but_not_if_any_one_has_moved():
    frames = recorded(**SCENE).frames
    assert passes(frames)["Aligning frames"] == 1
    for position in (0, 11, 23):
        shaken = frames.copy()
        shaken[position] = np.roll(frames[position], 2, axis=1)
        shifts = load(select(shaken, Settings(align=True)), "cpu").shifts
        np.testing.assert_allclose(shifts[position] - np.median(shifts, axis=0), (0, 2), atol=0.3)


@pytest.mark.parametrize("shape", [(128, 112), (75, 91), (400, 400)], ids=str)
def test_moving_frames_load_alike_from_a_scratch_file_and_within_the_estimate(shape):
    frames, settings, spectra = recorded(frames=12, shape=shape, shake=2.5).frames, Settings(), []
    while len(spectra) < 2:
        plan = plan_memory(frames, settings)
        if plan.mode != "cached":
            tracemalloc.start()
            loaded = load(select(frames, settings), "cpu")
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert loaded.shifts.any()
            assert peak <= plan.needed
            spectra.append(loaded.field.whole.spectra.store.read(slice(None)))
        settings = settings.replace(memory_limit=plan.needed - 1)
    assert plan.mode == "scratch"
    assert_close(*(np.abs(each) for each in spectra))


SMALL_BEHIND_WIDE = {"target": "filaments", "frames": 30, "fill": 0.25, "halo": 70, "photons": 20_000}


def emitters(count, seed, **options):
    points = np.zeros((96, 96))
    points[tuple(np.random.default_rng(seed).integers(28, 68, (2, count)))] = 1
    target = ndimage.gaussian_filter(points, 0.8)
    return simulate(Scene(target=target, shape=points.shape, fill=1, frames=24, seed=seed, **options))


def test_speckle_on_a_small_object_is_not_taken_for_flicker():
    result = solved(**SMALL_BEHIND_WIDE)
    assert result.repairs.describe() == []
    assert result.reliable is True
    assert score(result.image(), recorded(**SMALL_BEHIND_WIDE).truth) > 0.9


def test_a_small_object_survives_being_levelled():
    """Levelling takes the halo's pedestal out of the frames, so the halo must be measured without it."""
    frames = recorded(**SMALL_BEHIND_WIDE).frames - 100.0
    result = reconstruct(frames / frames.mean((1, 2), keepdims=True))
    assert score(result.image(), recorded(**SMALL_BEHIND_WIDE).truth) > 0.88


def test_a_small_object_survives_real_flicker():
    options = SMALL_BEHIND_WIDE | {"flicker": 0.25, "bleaching": 0.5}
    assert score(solved(**options).image(), recorded(**options).truth) > 0.88


def test_flicker_that_drowns_the_speckle_is_levelled_and_repeated_from_a_saved_result(tmp_path):
    simulation = recorded("filaments", 24, fill=1.0)
    gains = np.exp(np.random.default_rng(0).normal(0, 0.15, (24, 1, 1)))
    light = simulation.frames - 100.0
    frames = (0.1 * light + 0.9 * light.mean(0)) * gains + 100  # speckle of low contrast
    levelled, raw = (reconstruct(frames, Settings(repair=repair)) for repair in (True, False))
    assert levelled.repairs.brightness_range == pytest.approx(gains.max() / gains.min() - 1, rel=0.1)
    assert score(levelled.confocal, solved("filaments", 24, fill=1.0).confocal) > 0.9
    assert raw.confocal.mean() > 2 * levelled.confocal.mean()
    loaded = load_result(levelled.save(tmp_path))
    loaded.attach(frames)
    assert_close(loaded.image(0.1, "frames"), levelled.image(0.1, "frames"))


@pytest.mark.parametrize("count", [1, 3, 6])
def test_the_flares_of_a_few_emitters_are_neither_movement_nor_flicker(count):
    assert load(select(emitters(count, count).frames, Settings()), "cpu").repairs.describe() == []


@pytest.mark.parametrize("seed", [3, 4])
def test_the_flares_of_a_moving_sample_are_not_flicker(seed):
    film = {"target": "swimmers", "motion": 6, "still_light": True, "even_light": True}
    light = simulate(Scene(**film, shape=(96, 96), frames=10, fill=0.3, halo=60, seed=seed)).frames - 100.0
    flares = np.exp(np.random.default_rng(seed).normal(0, 0.5, (10, 1, 1)))
    assert load(select(light * flares, Settings()), "cpu").repairs.describe() == []


def test_frames_are_aligned_without_a_trial_when_that_is_asked_for():
    frames = emitters(5, 0, shake=1.5).frames
    stages = {align: passes(frames, Settings(align=align)) for align in (None, True)}
    assert ("Trying repairs" in stages[None], "Trying repairs" in stages[True]) == (True, False)
    assert "Moving frames" in stages[True]


def test_an_ordinary_stack_pays_for_no_trial():
    assert "Trying repairs" not in passes(recorded(**SCENE).frames)
