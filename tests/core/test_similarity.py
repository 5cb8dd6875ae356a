import numpy as np
import pytest

from napari_iclass.core.similarity import register, score, shift_image
from napari_iclass.errors import InputError

SHAPES = [(48, 48), (47, 61), (64, 45)]


def blobs(shape, shift=(0, 0)):
    """Two Gaussians drawn at a shifted place, with no interpolation involved."""
    y, x = np.indices(shape) - np.reshape(shift, (2, 1, 1))
    return np.exp(-((y - 20) ** 2 + (x - 22) ** 2) / 9) + 0.5 * np.exp(-((y - 27) ** 2 + (x - 18) ** 2) / 7)


@pytest.mark.parametrize("shape", SHAPES)
def test_register_finds_a_fractional_shift(shape):
    match = register(blobs(shape), blobs(shape, (3.27, -5.64)))
    assert match.shift == pytest.approx((3.27, -5.64), abs=0.011)
    assert match.correlation == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_shift_image_equals_drawing_at_the_new_place(shape):
    np.testing.assert_allclose(shift_image(blobs(shape), (2.5, -1.3)), blobs(shape, (2.5, -1.3)), atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_whole_shifts_wrap_round_the_edges(shape):
    image = np.random.default_rng(0).random(shape)
    rolled = np.roll(image, (-20, 13), (0, 1))
    assert register(image, rolled).shift == (-20, 13)
    np.testing.assert_allclose(shift_image(image, (-20, 13)), rolled, atol=1e-6)


def test_score_is_pearsons_correlation_after_alignment():
    truth, noise = np.random.default_rng(1).normal(size=(2, 64, 80))
    expected = np.corrcoef(truth.ravel(), (truth + noise).ravel())[0, 1]
    assert score(np.roll(truth + noise, 9, 1), truth) == pytest.approx(expected, abs=1e-3)
    assert score(noise, truth) < 0.1


@pytest.mark.parametrize("gain", [1e-200, 3, 1e200])
def test_score_ignores_gain_and_offset(gain):
    assert score(gain * (blobs((48, 48)) + 100), blobs((48, 48))) == pytest.approx(1)


def test_a_flat_image_matches_nothing():
    flat = np.full((48, 48), 0.1)
    assert register(flat, blobs(flat.shape)) == register(blobs(flat.shape), flat) == (0, (0, 0))


def test_stripes_are_not_shifted_along_themselves():
    stripes = np.tile(np.random.default_rng(2).random(32), (16, 1))
    assert register(stripes, np.roll(stripes, 5, 1)).shift == (0, 5)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.ones((4, 5)), "crop"),
        (np.ones((2, 4, 4)), "2-D"),
        (np.ones((0, 4)), "2-D"),
        (np.ones((4, 4), complex), "real"),
        (np.full((4, 4), np.nan), "NaN"),
    ],
)
def test_bad_images_are_refused(image, cause):
    with pytest.raises(InputError, match=cause):
        register(image, np.eye(4))


@pytest.mark.parametrize("shift", [(1,), (0, np.nan)])
def test_bad_shifts_are_refused(shift):
    with pytest.raises(InputError, match="two finite numbers"):
        shift_image(np.eye(4), shift)
