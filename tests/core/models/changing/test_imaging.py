import numpy as np

from tests.changing_scenes import changing, fitted


def test_the_unsharpened_image_is_roughly_in_camera_counts():
    simulation, result = changing(), fitted()
    light = (simulation.frames.mean(0) - simulation.scene.offset).sum()
    unscattered = simulation.truth * light / simulation.truth.sum()
    assert 0.6 < np.linalg.norm(result.image(sigma=10)) / np.linalg.norm(unscattered) < 1.6
    assert result.image().dtype == result.mtf.dtype == np.float32


def test_a_smaller_sigma_is_sharper():
    images = [fitted().image(sigma) for sigma in (3, 0.3, 0.03)]
    soft, middling, sharp = (np.count_nonzero(image > 0.2 * image.max()) for image in images)
    assert soft > middling > sharp
