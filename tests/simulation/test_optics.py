import numpy as np
import pytest
from scipy import signal, special

from napari_iclass.simulation import Scene, simulate
from napari_iclass.simulation.scatterers import Scatterer, scattered_psf
from napari_iclass.simulation.speckle import pupil_mask, speckle_pattern


def radii(image):
    y, x = np.indices(image.shape)
    return np.hypot(y - image.shape[0] // 2, x - image.shape[1] // 2)


def band_limit(image):
    """The highest frequency at which the spectrum rises above rounding errors and leakage."""
    spectrum = np.abs(np.fft.fftshift(np.fft.fft2(image)))
    return radii(image)[spectrum > 1e-4 * spectrum.max()].max() / len(image)


def test_speckle_is_fully_developed():
    pattern = speckle_pattern(pupil_mask((400, 501), 0.2), np.random.default_rng(0))
    assert pattern.mean() == pytest.approx(1, abs=0.02)
    assert pattern.std() == pytest.approx(1, abs=0.03)
    for level in (0.1, 1, 3):
        assert (pattern > level).mean() == pytest.approx(np.exp(-level), abs=0.01)


@pytest.mark.parametrize("pupil", [0.08, 0.2])
def test_spectra_reach_twice_the_pupil(pupil):
    rng = np.random.default_rng(0)
    assert band_limit(speckle_pattern(pupil_mask((256, 256), pupil), rng)) == pytest.approx(
        2 * pupil, rel=0.05
    )
    assert band_limit(scattered_psf(20, pupil, rng)) == pytest.approx(2 * pupil, rel=0.06)


def test_clear_optics_give_the_airy_pattern():
    psf = simulate(Scene(halo=0, pupil=0.1, frames=1, shape=(41, 50))).psf
    argument = 2 * np.pi * 0.1 * radii(psf) + 1e-9
    np.testing.assert_allclose(psf / psf.max(), (2 * special.j1(argument) / argument) ** 2, atol=0.01)


@pytest.mark.parametrize("halo", [10, 25])
def test_the_scattered_psf_is_speckle_under_an_envelope_of_the_given_radius(halo):
    psfs = np.array([scattered_psf(halo, 0.2, np.random.default_rng(seed)) for seed in range(80)])
    envelope = psfs.mean(axis=0)
    radius = radii(envelope)
    ratio = envelope[abs(radius - halo) < 1].mean() / envelope[radius < halo / 4].mean()
    assert ratio == pytest.approx(1 / np.e, abs=0.05)
    assert (psfs[:, radius < halo] / envelope[radius < halo]).std() == pytest.approx(1, abs=0.07)
    np.testing.assert_allclose(psfs.sum(axis=(1, 2)), 1, rtol=1e-5)


@pytest.mark.parametrize(("shape", "halo"), [((33, 50), 3), ((40, 27), 30)])
def test_imaging_is_a_linear_convolution_cropped_by_the_camera(shape, halo):
    scene = Scene(shape=shape, halo=halo)
    emission = np.random.default_rng(0).random(shape, dtype=np.float32)
    psf = scattered_psf(halo, scene.pupil, scene.random("scatterer", 0, 0, 0))
    light = Scatterer(scene).image(emission)
    np.testing.assert_allclose(light, signal.fftconvolve(emission, psf, mode="same"), atol=1e-5)
    assert light.sum() < 0.95 * emission.sum()


@pytest.mark.parametrize("point", [(30, 30), (47, 70)])
def test_a_point_is_imaged_as_its_local_psf(point):
    target = np.zeros((96, 121))
    target[point] = 1
    result = simulate(
        Scene(target=target, fill=1, shape=target.shape, halo=5, patches=3, frames=1, photons=None)
    )
    centred = np.roll(result.frames[0], np.subtract((48, 60), point), (0, 1))
    assert np.corrcoef(centred.ravel(), result.psf_at(*point).ravel())[0, 1] > 0.9999


def test_the_psf_changes_smoothly_between_independent_patches():
    scatterer = Scatterer(Scene(shape=(120, 120), halo=25, patches=2))
    psfs = [scatterer.psf_at(30, column) for column in range(30, 91, 3)]
    similarity = np.corrcoef([psf[radii(psf) < 15] for psf in psfs])
    assert np.diag(similarity, 1).min() > 0.97
    assert abs(similarity[0, -1]) < 0.3
