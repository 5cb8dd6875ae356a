"""The paper's method, against the N×N matrices that it stands for."""

import itertools

import numpy as np
import pytest

from napari_iclass import Settings, iterate, reconstruct
from napari_iclass.core.similarity import register, score
from tests.scenes import assert_close, noise, recorded

PLAIN = Settings(method="classic", repair=False, tolerance=0)
GRIDS = [(5, 5), (6, 6), (6, 7), (7, 4), (4, 9), (13, 6)]


def dense_step(frames, correction):
    """One CLASS iteration on the covariance matrix in Fourier space, whose diagonals hold the object."""
    shape = frames.shape[1:]
    spectra = np.fft.fft2(frames - frames.mean(0)).reshape(len(frames), -1).T * correction.reshape(-1, 1)
    matrix = spectra @ spectra.conj().T
    y, x = (axis.ravel() for axis in np.indices(shape))
    diagonal = (y[:, None] - y) % shape[0] * shape[1] + (x[:, None] - x) % shape[1]
    target = np.zeros(y.size, complex)
    np.add.at(target, diagonal, matrix)
    step = (target[diagonal] * matrix.conj()).sum(1).reshape(shape)
    return correction * step / np.abs(step)


def distance_up_to_a_shift(mask, correction):
    found = np.exp(1j * np.fft.ifftshift(mask))
    fy, fx = np.meshgrid(*map(np.fft.fftfreq, correction.shape), indexing="ij")
    return min(
        np.abs(found - sign * correction * np.exp(2j * np.pi * (fy * y + fx * x))).max()
        for (y, x), sign in itertools.product(np.ndindex(correction.shape), (1, -1))
    )


@pytest.mark.parametrize("shape", GRIDS, ids=str)
def test_each_iteration_equals_the_dense_step(shape):
    frames, correction = noise(9, shape), np.ones(shape)
    for step in iterate(frames, PLAIN.replace(iterations=3)):
        before, correction = correction, dense_step(frames, correction)
        assert distance_up_to_a_shift(step.result().phase_mask, correction) < 1e-4
        assert distance_up_to_a_shift(step.result().phase_mask, before) > 1e-2
    assert step.iteration == 3


@pytest.mark.parametrize("shape", GRIDS, ids=str)
def test_the_outputs_follow_the_published_formulas(shape):
    frames, sigma = noise(9, shape, seed=1), 0.07
    result = reconstruct(frames, PLAIN.replace(iterations=2))
    spectra = np.fft.fft2(frames - frames.mean(0))
    correction = np.exp(1j * np.fft.ifftshift(result.phase_mask))
    mtf = np.linalg.norm(spectra, axis=0) / np.linalg.norm(spectra, axis=0).max()
    corrected = np.fft.ifft2(correction * spectra).real
    class_image, inverse = corrected.std(0, ddof=1), (1 + sigma) / (mtf + sigma)

    assert_close(result.confocal, frames.std(0, ddof=1))
    assert_close(result.mtf, np.fft.fftshift(mtf))
    assert_close(result.corrected_frames.compute(), corrected)
    assert_close(result.class_image, class_image)
    assert_close(result.image(sigma, "image"), np.abs(np.fft.ifft2(np.fft.fft2(class_image) * inverse)))
    assert_close(
        result.image(sigma, "frames"), np.fft.ifft2(correction * spectra * inverse).real.std(0, ddof=1)
    )
    assert_close(result.class_psf, np.fft.fftshift(np.fft.ifft2(correction.conj()).real))
    assert_close(result.psf, np.fft.fftshift(np.fft.ifft2(mtf * correction.conj()).real))
    for reweighting in ("image", "frames"):
        assert_close(result.image(np.inf, reweighting), class_image)


def test_many_frames_recover_the_object_and_the_psf_in_place():
    simulation = recorded(frames=80)
    result = reconstruct(simulation.frames, Settings(method="classic"))
    match = register(result.image(), simulation.truth)
    assert match.correlation > 0.85 > 0.6 > score(result.confocal, simulation.truth)
    assert np.hypot(*match.shift) < simulation.scene.halo_radius / 3
    assert score(result.psf, simulation.psf) > 0.95
    assert result.converged
    assert result.reliable


def test_a_collapse_is_called_unreliable():
    simulation = recorded("cells", 8, (128, 128))
    result = reconstruct(simulation.frames, Settings(method="classic", iterations=100))
    assert score(result.image(), simulation.truth) < 0.6
    assert result.reliable is False
    assert "robust" in result.verdict.message


def test_a_prime_side_gives_the_same_object_on_its_padded_grid():
    simulation = recorded(frames=50, shape=(67, 263), halo=8)
    result = reconstruct(simulation.frames, Settings(method="classic", iterations=120))
    assert result.image().shape == (67, 263)
    assert score(result.image(), simulation.truth) > 0.8
