import tracemalloc

import numpy as np
import pytest

from napari_iclass import iterate, plan_memory, reconstruct
from tests.film_scenes import MOVING, film_score, filmed, swimmers, turning
from tests.scenes import assert_close, noise, recorded


@pytest.mark.parametrize(
    "options", [{}, {"target": "cells", "frames": 30, "halo": 14}], ids=["rods", "cells"]
)
def test_every_frame_of_a_moving_sample_is_restored(options):
    result, sample = filmed(**options), swimmers(**options)
    assert result.reliable
    assert result.converged
    assert film_score(sample.frames, sample.film) < 0.75
    assert film_score(result.film, sample.film) > 0.85
    assert film_score(result.film_at(quick=True), sample.film) > 0.7


def test_five_frames_of_a_small_object_are_enough_behind_an_overfilling_halo():
    frames, film = turning(side=160, wander=12)
    result = reconstruct(frames, MOVING)
    assert result.reliable
    assert film_score(result.film, film) > 0.9


def test_the_image_is_the_films_mean_and_sigma_acts_on_both():
    result = filmed()
    film = np.asarray(result.film)
    assert film.min() == 0
    assert_close(result.image(), film.mean(0))
    hazy = np.asarray(result.film_at(30 * result.sigma))
    assert hazy.max() < 0.5 * film.max()
    assert_close(result.image(30 * result.sigma), hazy.mean(0), 0.02)
    assert np.array_equal(result.film_frame(3, 30 * result.sigma), hazy[3])


def test_the_film_follows_each_frames_light():
    flares = np.linspace(0.4, 1.6, 12)[:, None, None]
    frames = swimmers(photons=None).frames * flares
    film = np.asarray(reconstruct(frames, MOVING).film)
    share = film.sum((1, 2)) / frames.sum((1, 2))
    assert share == pytest.approx(share.mean(), rel=0.05)
    assert share.mean() == pytest.approx(1, abs=0.35)


def test_a_film_in_a_strong_glow_is_not_vouched_for():
    assert filmed(background=0.3).verdict.cause == "background_glow"


def shifted_copies():
    return np.array([np.roll(swimmers().frames[0], (2 * m, m * m % 5), (0, 1)) for m in range(8)])


def two_scatterers(first=6):
    return np.concatenate([swimmers(halo=16).frames[:first], swimmers(halo=16, seed=1).frames[first:]])


def changing():
    return recorded("filaments", 16, even_light=True, unstable_scatterer=True, fill=0.5).frames


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (shifted_copies, "only_shifted"),
        (two_scatterers, "halves_disagree"),
        (lambda: two_scatterers(10), "scatterer_touched"),
        (changing, "roles_swapped"),
        (lambda: noise(8, (48, 48)), "only_noise"),
        (lambda: swimmers().frames[:3], "few_frames"),
    ],
)
def test_what_is_no_film_is_never_reliable(make, cause):
    verdict = reconstruct(make(), MOVING).verdict
    assert not verdict.reliable
    assert verdict.cause == cause


def test_a_run_can_be_looked_at_stopped_and_continued():
    steps = iterate(swimmers().frames, MOVING)
    first = next(steps)
    assert first.preview().image.shape == first.phase_mask.shape == (96, 96)
    early = first.result()
    assert (early.verdict.cause, early.converged) == ("unsettled", False)
    *_, last = steps
    assert last.iterations_left == 0
    assert np.array_equal(last.result().image(), filmed().image())
    assert np.corrcoef(last.preview().image.ravel(), filmed().image().ravel())[0, 1] > 0.8


def test_the_memory_plan_holds():
    frames = swimmers(shape=(160, 160)).frames
    filmed()  # so that no import is counted
    tracemalloc.start()
    reconstruct(frames, MOVING)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plan_memory(frames, MOVING).needed


@pytest.mark.parametrize(
    ("make", "moves"),
    [
        (lambda: swimmers().frames, True),
        (lambda: turning(8)[0] * np.linspace(0.5, 1.5, 8)[:, None, None], True),
        (lambda: recorded("filaments", 8).frames, False),
        (changing, False),
        (shifted_copies, False),
    ],
    ids=["steady", "flaring", "speckle-lit", "changing", "shifted"],
)
def test_only_a_moving_sample_is_advised_to_be_one(make, moves):
    verdict = reconstruct(make()).verdict
    assert (verdict.remedy == {"sample": "moving"}) == ("the sample moves" in verdict.message) == moves


def test_a_film_that_only_reaches_its_caps_has_not_converged():
    assert filmed().converged
    assert not reconstruct(swimmers().frames, MOVING.replace(tolerance=1e-9)).converged
