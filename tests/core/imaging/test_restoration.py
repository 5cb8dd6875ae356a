"""The default image and the PSF, against the simulator's own."""

import numpy as np
import pytest
from scipy import ndimage

from napari_iclass import Settings, iterate, reconstruct
from napari_iclass.core.similarity import register, score, shift_image
from napari_iclass.simulation import Scene, simulate
from tests.scenes import recorded, solved

FIELD = (160, 160)


def scores(**options):
    truth, result = recorded(shape=FIELD, **options).truth, solved(shape=FIELD, **options)
    return score(result.image(), truth), score(result.image(reweighting="balanced"), truth)


@pytest.mark.parametrize(
    ("target", "frames", "least"), [("filaments", 2, 0.7), ("beads", 3, 0.75), ("cells", 4, 0.75)]
)
def test_a_few_frames_give_an_image_that_is_not_judged(target, frames, least):
    assert scores(target=target, frames=frames)[0] > least
    assert solved(shape=FIELD, target=target, frames=frames).verdict.cause == "few_frames"


@pytest.mark.parametrize(
    "options", [{"target": "filaments"}, {"target": "cells", "speckle_pupil": 0.07}], ids=str
)
def test_the_mean_frame_takes_grain_out(options):
    restored, balanced = scores(frames=10, **options)
    assert 1 - restored < 0.85 * (1 - balanced)


@pytest.mark.parametrize("options", [{"haze": 2}, {"halo": 55}, {"fill": 1.5}, {"photons": 100}], ids=str)
@pytest.mark.parametrize("target", ["filaments", "cells"])
def test_restoration_does_no_harm_where_the_mean_frame_misleads(target, options):
    restored, balanced = scores(target=target, frames=30, **options)
    assert restored > balanced - 0.01


def test_speckle_that_never_changes_is_not_printed_on_the_image():
    changing, still = (recorded("cells", 40, photons=20_000, still_light=each) for each in (False, True))
    assert score(reconstruct(0.3 * changing.frames + 0.7 * still.frames).image(), changing.truth) > 0.88


def test_the_image_is_linear_and_in_the_counts_of_the_mean_frame():
    rng, points, groups = np.random.default_rng(0), np.zeros(FIELD), np.zeros(FIELD, int)
    for y, x in np.mgrid[44:120:12, 44:120:12].reshape(2, -1).T + rng.integers(-2, 3, (49, 2)):
        groups[y - 3 : y + 4, x - 3 : x + 4] = group = rng.integers(1, 4)
        points[y, x] = 2.0**group
    simulation = simulate(Scene(target=ndimage.gaussian_filter(points, 1), shape=FIELD, fill=1, photons=5000))
    image = reconstruct(simulation.frames).image()
    image = shift_image(image, register(image, simulation.truth).shift)
    levels = np.array([image[groups == group].mean() for group in (1, 2, 3)])
    np.testing.assert_allclose(4 * levels / levels[2], [1, 2, 4], rtol=0.1)
    assert image[groups > 0].sum() == pytest.approx((simulation.frames.mean(0) - 100).sum(), rel=0.3)


def test_sigma_still_sets_the_haze():
    result = solved("filaments")
    contrast = [
        image.std() / image.mean() for image in map(result.image, (result.sigma / 10, result.sigma, 10))
    ]
    assert contrast[0] > contrast[1] > 1.1 * contrast[2]


@pytest.mark.parametrize("photons", [300, 5000])
def test_the_psf_is_the_true_one_with_no_spike_of_its_own(photons):
    simulation, result = (
        recorded(shape=FIELD, frames=40, photons=photons),
        solved(shape=FIELD, frames=40, photons=photons),
    )
    match = register(simulation.psf, result.psf)
    true = shift_image(simulation.psf, match.shift)
    assert match.correlation > 0.95
    assert np.abs(result.psf / result.psf.std() - true / true.std()).max() < 0.3 * true.max() / true.std()
    assert result.psf.sum() == pytest.approx(1, abs=0.01)


def test_restoration_reports_progress_and_can_be_stopped():
    *_, step = iterate(recorded().frames, Settings(iterations=3))

    def stop(stage, done, total):
        if stage == "Restoring" and 1 < done < total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        step.result(stop)
    assert np.isfinite(step.result().image()).all()


def test_the_agreement_map_moves_with_a_shifted_image():
    before = solved().solutions[0]
    after = before.shifted((7, -12))
    assert register(before.restored, after.restored).shift == pytest.approx((7, -12), abs=0.1)
    assert register(before.agreement_map, after.agreement_map).shift == pytest.approx((7, -12), abs=0.1)
