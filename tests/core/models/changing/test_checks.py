import numpy as np
import pytest

from napari_iclass.core.similarity import score
from tests.changing_scenes import changing, fit, fitted
from tests.scenes import noise, recorded


def test_a_finished_fit_is_trusted_and_an_early_stop_is_not():
    assert fitted().reliable
    assert fit(changing().frames, iterations=2).verdict.cause == "unsettled"


@pytest.mark.parametrize(
    ("options", "cause"), [({}, "speckled_light"), ({"even_light": True, "shake": 4}, "scatterer_static")]
)
def test_halves_that_agree_on_a_psf_or_a_blurred_image_are_not_trusted(options, cause):
    result = fit(recorded("filaments", 40, fill=0.3, **options).frames)
    assert result.verdict.figure > 0.6
    assert result.verdict.cause == cause
    assert result.iterations <= 80


def test_too_little_light_is_not_trusted():
    result = fit(changing("filaments", 8, halo=22, photons=150).frames)
    assert (result.reliable, result.verdict.cause) == (False, "too_dim")
    assert result.verdict.figure < result.verdict.threshold


@pytest.mark.parametrize(
    ("count", "shape", "cause"),
    [
        (2, (40, 40), "few_frames"),
        (7, (33, 50), "few_frames"),
        (12, (8, 8), "small_field"),
        (12, (48, 48), "only_noise"),
    ],
)
def test_hopeless_stacks_end_soon_with_finite_pictures(count, shape, cause):
    result = fit(noise(count, shape))
    assert result.verdict.cause == cause
    assert result.iterations <= 80
    assert np.isfinite(result.image()).all()


def test_a_scene_that_fills_the_field_beats_its_mean_frame_and_no_lamp_is_blamed():
    simulation = changing("tissue", fill=1.4, halo=5, beam=120)
    result = fit(simulation.frames)
    assert result.reliable
    assert score(result.image(), simulation.truth) > score(simulation.frames.mean(0), simulation.truth) + 0.05


@pytest.mark.parametrize("options", [{"lattice": 12}, {"stripes": 5}], ids=str)
def test_patterned_light_is_not_taken_for_the_object(options):
    verdict = fit(recorded("tissue", 25, fill=1.4, halo=0, **options).frames).verdict
    assert (bool(verdict.reliable), verdict.cause) == (False, "patterned_light")
