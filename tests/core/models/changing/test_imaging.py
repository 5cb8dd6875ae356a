import numpy as np

from napari_iclass.core.similarity import score
from tests.changing_scenes import changing, fit, fitted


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


def test_the_object_is_no_negative_behind_a_wide_halo():
    options = {"shape": (112, 112), "fill": 0.97, "halo": 21, "photons": 3700, "pupil": 0.15, "flicker": 0.2}
    simulation = changing("cells", 22, **options, seed=42)
    assert score(fit(simulation.frames).image(), simulation.truth) > 0.7
