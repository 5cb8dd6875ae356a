import numpy as np

from tests.changing_scenes import changing, fitted, image_of


def test_the_unsharpened_image_is_roughly_in_camera_counts():
    simulation, (_, found) = changing(), fitted()
    light = (simulation.frames.mean(0) - simulation.scene.offset).sum()
    unscattered = simulation.truth * light / simulation.truth.sum()
    assert 0.6 < np.linalg.norm(image_of(found, (80, 80), sigma=10)) / np.linalg.norm(unscattered) < 1.6
    assert (found.spectrum.dtype, found.mtf.dtype) == (np.complex64, np.float32)


def test_a_smaller_sigma_is_sharper():
    images = [image_of(fitted()[1], (80, 80), sigma) for sigma in (3, 0.3, 0.03)]
    soft, middling, sharp = (np.count_nonzero(image > 0.2 * image.max()) for image in images)
    assert soft > middling > sharp
