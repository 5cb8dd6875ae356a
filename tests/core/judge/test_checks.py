"""Each cause of the verdict, on a bench that has just that fault."""

import json
import math

import numpy as np
import pytest
from scipy import ndimage

from napari_iclass import load_result, reconstruct
from napari_iclass.core.judge.causes import RULES
from napari_iclass.core.judge.evidence import Figures
from napari_iclass.core.judge.rules import find_doubt
from napari_iclass.core.similarity import register, score, shift_image
from napari_iclass.simulation import Scene, bar_groups, simulate
from tests.scenes import recorded, solved

HOPELESS = [
    ("only_noise", {"period": 1}),
    ("too_dim", {"photons": 1}),
    ("only_shake", {"period": 1, "shake": 0.5}),
    ("only_shake", {"target": "cells", "period": 1, "drift": 3}),
    ("only_shake", {"target": "filaments", "even_light": True, "shake": 2}),
    ("few_patterns", {"target": "filaments", "period": 3}),
    ("scatterer_changes", {"even_light": True, "unstable_scatterer": True}),
    ("scatterer_changes", {"even_light": True, "unstable_scatterer": True, "halo": 5, "frames": 40}),
    ("scatterer_unsteady", {"unstable_scatterer": True, "halo": 5, "frames": 40}),
    ("interleaved", {"interleaved": True}),
    ("saturation", {"saturation": 2500}),
]


@pytest.mark.parametrize(("cause", "options"), HOPELESS, ids=str)
def test_a_hopeless_bench_is_named_and_given_up_soon(cause, options):
    result = solved(**options)
    assert (result.reliable, result.verdict.cause) == (False, cause)
    assert result.iterations <= 80
    assert result.resolution is None


@pytest.mark.parametrize("options", [{}, {"period": 1}, {"target": "filaments", "period": 3}], ids=str)
def test_the_saved_figures_alone_give_the_verdict(options, tmp_path):
    result = solved(**options)
    saved = json.loads((result.save(tmp_path) / "result.json").read_bytes())["verdict"]["figures"]
    figures = Figures(**{name: math.nan if value is None else value for name, value in saved.items()})
    doubt = find_doubt(RULES, figures)
    assert (doubt and doubt.cause) == result.verdict.cause
    assert load_result(tmp_path).verdict.figures == result.verdict.figures


@pytest.mark.parametrize("camera", ["emccd", "one bit"])
def test_single_photons_are_too_dim_and_not_saturated(camera):
    photons = recorded("beads", 150, (64, 64), photons=0.7, read_noise=0, offset=0).frames
    rng = np.random.default_rng(0)
    amplified = rng.gamma(photons + 1e-9, 40) + rng.normal(500, 8, photons.shape)
    result = reconstruct((photons > 0).astype(np.uint8) if camera == "one bit" else amplified)
    assert (bool(result.reliable), result.verdict.cause, result.warnings) == (False, "too_dim", ())
    assert "fewer and brighter" in result.verdict.advice


@pytest.mark.parametrize("options", [{"lattice": 14}, {"lattice": 14, "halo": 0}, {"stripes": 6}], ids=str)
def test_patterned_light_is_named_and_not_aligned_on(options):
    result = solved("cells", 25, **{"fill": 1.4, "halo": 5} | options)
    assert (bool(result.reliable), result.verdict.cause, result.verdict.remedy) == (
        False,
        "patterned_light",
        {},
    )
    assert result.repairs.movement == 0


def test_a_few_beads_that_were_aligned_on_a_lattice_are_not_reliable():
    simulation = simulate(Scene(frames=25, shape=(112, 112), fill=1.4, halo=0, lattice=18, seed=1))
    result = reconstruct(simulation.frames)
    assert score(result.image(), simulation.truth) < 0.6
    assert (result.reliable, result.verdict.cause) == (None, "misaligned")


@pytest.mark.parametrize("beam", [0, 60])
def test_a_continuous_sample_of_low_contrast_is_reliable(beam):
    result = solved("tissue", 30, (112, 112), fill=1.4, halo=8, background=1, beam=beam, photons=10_000)
    assert result.verdict.figures["fixed_detail"] < 0.02  # as a changing scatterer gives
    assert result.reliable


@pytest.mark.parametrize("flicker", [0, 0.05])
def test_the_narrow_halo_of_a_changing_scatterer_is_no_reliable_image(flicker):
    assert not solved(
        "beads", 30, fill=1.3, halo=4, even_light=True, unstable_scatterer=True, flicker=flicker
    ).reliable


def test_a_tiny_object_is_not_said_to_see_several_psfs():
    result = solved("filaments", frames=30, shape=(192, 192), fill=0.12, halo=12)
    assert (result.reliable, result.verdict.cause) == (True, None)


def test_skew_alone_does_not_vouch_for_frames_that_repeat():
    found = solved().verdict.figures
    agreed_anyway = found | {"uncorrected": found["agreement"], "explained": 0.65, "skew": 0.7}
    figures = {name: math.nan if value is None else value for name, value in agreed_anyway.items()}
    assert find_doubt(RULES, Figures(**figures)) is None
    assert find_doubt(RULES, Figures(**figures | {"dependent": True})).cause == "few_patterns"


def test_a_reliable_result_has_no_cause():
    assert (solved().reliable, solved().verdict.cause) == (True, None)


@pytest.mark.parametrize("period", [2, 3, 4])
def test_the_patterns_of_a_repeating_diffuser_are_counted(period):
    verdict = solved("filaments", 24, period=period).verdict
    assert verdict.reliable is False
    assert f"about {period} independent" in verdict.message


@pytest.mark.parametrize("options", [{"period": 10}, {"persistence": 0.95}], ids=str)
def test_enough_patterns_make_a_reliable_image_however_they_repeat(options):
    result = solved("filaments", 40, **options)
    assert result.reliable is True
    assert score(result.image(), recorded("filaments", 40, **options).truth) > 0.82


def test_a_diffuser_that_barely_turns_is_never_reliable():
    result = solved("cells", 30, persistence=0.9995, photons=20_000)
    assert not result.reliable
    assert "pattern" in result.verdict.message


def test_a_moving_sample_with_no_scatterer_needs_no_correction():
    rng, truth = np.random.default_rng(0), recorded("filaments").truth
    warps = ndimage.gaussian_filter(rng.normal(size=(12, 2, *truth.shape)), (0, 0, 8, 8))
    frames = [
        ndimage.map_coordinates(truth, np.indices(truth.shape) + 0.5 * warp / warp.std()) for warp in warps
    ]
    verdict = reconstruct(rng.poisson(1000 * ndimage.gaussian_filter(frames, (0, 1, 1)).clip(0) + 50)).verdict
    assert (bool(verdict.reliable), verdict.cause, verdict.remedy) == (False, "no_scattering", {})


def test_the_map_shows_the_part_that_one_correction_focuses():
    options = {"target": "filaments", "frames": 30, "shape": (160, 160), "fill": 1.0, "halo": 16}
    left, right = (recorded(**options, seed=seed).frames - 100.0 for seed in (1, 2))
    fade = np.clip((np.arange(160) - 60) / 40, 0, 1)
    result = reconstruct(left * (1 - fade) + 0.6 * right * fade)
    assert not result.reliable
    assert result.verdict.cause == "psf_varies"
    assert result.agreement_map[40:120, 20:60].mean() > 2 * result.agreement_map[40:120, 100:140].mean()
    assert solved(**options, seed=1).agreement_map[40:120, 20:140].mean() > 0.7


@pytest.mark.parametrize("target", ["beads", "filaments", "cells"])
@pytest.mark.parametrize("halo", [4, 10])
def test_ghosts_from_a_psf_that_varies_are_never_reliable(target, halo):
    result = solved(target, 30, (128, 128), fill=1.0, halo=halo, patches=2)
    assert not result.reliable
    assert result.verdict.cause == "psf_varies"


@pytest.mark.parametrize("options", [{}, {"pupil": 0.1}, {"frames": 10}], ids=str)
def test_bars_as_fine_as_the_stated_resolution_are_resolved(options):
    scene = Scene(
        **{
            "target": "resolution",
            "frames": 40,
            "shape": (192, 192),
            "fill": 0.8,
            "photons": 20_000,
            **options,
        }
    )
    simulation = simulate(scene)
    result = reconstruct(simulation.frames)
    image = shift_image(result.image(), register(result.image(), simulation.truth).shift)
    for group in bar_groups(scene.shape, scene.fill):
        offsets, values = group.profile(image)
        gaps, bars = (
            np.interp(np.multiply(at, group.period), offsets, values) for at in ([-0.5, 0.5], [-1, 0, 1])
        )
        resolved = gaps.max() < 0.75 * bars.min()
        assert resolved or group.period < result.resolution.period
        assert not resolved or group.period > result.resolution.period / 2.5


def test_a_remedy_is_not_named_when_its_trial_does_not_help(monkeypatch):
    monkeypatch.setattr("napari_iclass.core.models.varying.search.GridSearch._beats", lambda *_: False)
    monkeypatch.setattr("napari_iclass.core.models.deep.checks.null_level", lambda *_: 0)
    verdict = reconstruct(recorded("cells", 30, (128, 128), fill=1.0, halo=10, patches=2).frames).verdict
    assert (verdict.reliable, verdict.cause, verdict.remedy) == (False, "uneven_focus", {})
    assert "not known" in verdict.message
