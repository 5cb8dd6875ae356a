from dataclasses import asdict

import numpy as np
import pytest

from napari_iclass import reconstruct
from napari_iclass.core.grid import regrid
from napari_iclass.core.judge.rules import find_doubt
from napari_iclass.core.models.changing.checks import RULES, Figures
from napari_iclass.core.models.changing.solver import ChangingFit
from napari_iclass.core.similarity import register, score
from napari_iclass.core.solve.kind import frame_figures, halo_widths, scatterer_changes
from tests.changing_scenes import changing, fit, fitted, matrix_of
from tests.scenes import noise, recorded


@pytest.mark.parametrize(
    ("target", "shape"), [("beads", (80, 80)), ("filaments", (75, 110)), ("cells", (96, 96))]
)
def test_the_object_is_found_where_it_lies_and_the_run_stops(target, shape):
    simulation, result = changing(target, shape=shape), fitted(target, shape=shape)
    match = register(result.image(), simulation.truth)
    assert match.correlation > max(0.85, score(simulation.frames.mean(0), simulation.truth) + 0.15)
    assert np.hypot(*match.shift) < 2
    assert result.converged
    assert result.iterations < 80


def test_halves_that_lie_apart_are_brought_into_register():
    matrix = matrix_of(changing(knock=4).frames)
    *_, state = ChangingFit(matrix)
    modulus = regrid(np, np.sqrt(matrix.spectra.power), matrix.shape, matrix.working)
    assert np.hypot(*register(*(np.fft.irfft2(half * modulus) for half in state.halves)).shift) < 0.2
    assert state.record.figure > 0.8


def test_halves_of_different_objects_disagree_and_are_given_up():
    result = fit(np.concatenate([changing(seed=seed).frames[:15] for seed in (0, 1)]))
    assert result.verdict.figure < 0.4
    assert result.verdict.cause == "halves_disagree"
    assert not result.converged
    assert result.iterations <= 80


def test_a_tolerance_of_zero_runs_every_iteration():
    assert fit(changing(frames=10).frames, tolerance=0, iterations=90).iterations == 90


@pytest.mark.parametrize("halo", [6, 14])
@pytest.mark.parametrize("target", ["beads", "cells"])
def test_the_halo_is_measured_whatever_the_object(target, halo):
    matrix = matrix_of(changing(target, 24, (90, 120), halo=halo).frames)
    # The simulator's halo is a 1/e radius.
    assert halo_widths(matrix.spectra, matrix.whitening)[0] == pytest.approx((halo / 2**0.5,) * 2, rel=0.25)


@pytest.mark.parametrize("options", [{}, {"flicker": 0.05}, {"bleaching": 0.4}, {"shake": 2}], ids=str)
def test_a_changing_scatterer_is_recognised(options):
    assert scatterer_changes(frame_figures(matrix_of(changing(**options).frames)))


@pytest.mark.parametrize(
    ("options", "mismatch"),
    [
        ({}, "light_unsteady"),
        ({"shake": 4}, "light_unsteady"),
        ({"drift": 10}, "light_unsteady"),
        ({"haze": 2}, "light_unsteady"),
        ({"patches": 2}, "light_unsteady"),
        ({"flicker": 0.2}, "light_unsteady"),
        ({"even_light": True}, "only_noise"),
        ({"even_light": True, "shake": 0.5}, "scatterer_static"),
        ({"even_light": True, "shake": 4}, "scatterer_static"),
    ],
    ids=str,
)
def test_a_static_scatterer_is_not_taken_for_one(options, mismatch):
    frames = asdict(frame_figures(matrix_of(recorded("filaments", **options).frames)))
    assert find_doubt(RULES, Figures(**frames, settled=True, agreement=1, threshold=0.6)).cause == mismatch


def test_noise_is_not_taken_for_one():
    assert not scatterer_changes(frame_figures(matrix_of(noise(20, (64, 64)))))


@pytest.mark.parametrize("options", [{"flicker": 0.05}, {"bleaching": 0.4}], ids=str)
def test_under_an_unsteady_lamp_the_default_run_is_doubted_and_the_changing_one_right(options):
    simulation = changing(**options)
    assert reconstruct(simulation.frames).verdict.remedy == {"scatterer": "changing"}
    result = fit(simulation.frames)
    assert result.reliable
    assert score(result.image(), simulation.truth) > 0.9
