"""The plain function, against known objects, and the fast path against it."""

import doctest

import numpy as np
import pytest
from scipy import ndimage

from napari_iclass import IClassError, Settings, reconstruct, textbook
from napari_iclass.core.similarity import register, score
from tests.scenes import recorded


def test_the_classic_method_is_the_textbooks():
    sample = recorded(frames=100, shape=(48, 56), halo=5)
    image, correction = textbook.iclass(sample.frames, iterations=25, sigma=0.1)
    result = reconstruct(sample.frames, Settings(method="classic", iterations=25, tolerance=0, repair=False))
    shift = np.round(register(image, result.image(0.1)).shift).astype(int)
    np.testing.assert_allclose(np.roll(image, shift, (0, 1)), result.image(0.1), atol=0.01 * image.max())
    assert np.allclose(abs(correction), 1)
    assert score(image, sample.truth) > 0.85


def test_complex_fields_are_corrected_too():
    rng, truth = np.random.default_rng(0), recorded(target="filaments", shape=(48, 48)).truth
    screen = ndimage.gaussian_filter(rng.normal(size=truth.shape), 3, mode="wrap")
    lights = np.exp(2j * np.pi * rng.random((80, *truth.shape)))
    fields = np.fft.ifft2(np.fft.fft2(truth * lights) * np.exp(3j * screen / screen.std()))
    assert score(abs(fields).mean(axis=0), truth) < 0.7
    assert score(textbook.iclass(fields, iterations=60, sigma=10)[0], truth) > 0.97
    with pytest.raises(IClassError, match=r"textbook\.iclass"):
        reconstruct(fields)


def test_its_example_holds_and_one_frame_is_refused():
    assert tuple(doctest.testmod(textbook)) == (0, 3)
    with pytest.raises(ValueError, match="at least two"):
        textbook.iclass(np.ones((32, 32)))
