import numpy as np
from PIL import Image

from tests.pupil_scenes import aberrated


def test_the_panels_sign_and_level_of_two_pi(cli):
    aberrated()[2].save("result")
    assert "again with --invert" in cli("pupil result --slm-size 40 40 -o plain.png").out
    assert (
        "again without --invert"
        in cli("pupil result --slm-size 40 40 -o other.png --invert --two-pi 100").out
    )
    plain, other = (np.array(Image.open(name)) for name in ("plain.png", "other.png"))
    assert np.ptp(plain) > 200
    assert np.abs(np.angle(np.exp(2j * np.pi * (plain / 255 + other / 100)))).max() < 0.05
    assert "level of 2π cannot be 0" in cli("pupil result --two-pi 0").err
