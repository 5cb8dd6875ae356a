"""ducc0 and its fallback, scipy.fft, against NumPy in double precision and against each other."""

import sys

import numpy as np
import pytest

from napari_iclass import Settings, reconstruct
from napari_iclass.backends.fft import DuccFft, ScipyFft, best_fft, fast_length
from tests.backends.scenes import assert_close, assert_same_result, beads


@pytest.mark.parametrize("shape", [(16, 16), (15, 21), (12, 35), (37, 8)])
@pytest.mark.parametrize("kind", [ScipyFft, DuccFft])
def test_each_transform_is_numpys(kind, shape):
    if kind is DuccFft:
        pytest.importorskip("ducc0")
    fft, exact = kind(), np.random.default_rng(0).standard_normal(shape)
    image, spectrum = exact.astype(np.float32), np.fft.rfft2(exact).astype(np.complex64)
    kept = spectrum.copy()
    assert_close(fft.forward(exact, threads=2), spectrum, 1e-6)
    assert_close(fft.inverse(spectrum, shape, threads=2), image, 1e-6)
    np.testing.assert_array_equal(spectrum, kept)

    out_spectrum, out_image = np.empty_like(spectrum), np.empty_like(image)
    fft.conjugate_forward_into(image, out_spectrum)
    fft.unnormalised_inverse_into(kept, out_image)
    assert_close(out_spectrum, spectrum.conj(), 1e-6)
    assert_close(out_image, image * image.size, 1e-6)


@pytest.mark.parametrize("method", ["robust", "classic"])
def test_without_ducc0_a_run_gives_the_same_result(method, monkeypatch):
    pytest.importorskip("ducc0")
    frames, settings = beads((63, 75), 17), Settings(method=method, iterations=8, tolerance=0, device="cpu")
    expected = reconstruct(frames, settings)
    monkeypatch.setitem(sys.modules, "ducc0", None)
    assert type(best_fft()) is ScipyFft
    found = reconstruct(frames, settings)
    assert "scipy.fft" in found.device
    assert "ducc0" in expected.device
    assert_same_result(found, expected)


def test_fast_lengths_have_only_small_factors():
    assert [fast_length(length) for length in (64, 257, 700, 1021, 1400)] == [64, 264, 700, 1024, 1400]
