import numpy as np
from PIL import Image

from napari_iclass.io.saving.slm import Slm, slm_patterns
from tests.pupil_scenes import aberrated


def test_the_panels_sign_and_level_of_two_pi(user, answer, tmp_path):
    tool = user.widget.tools.pupil
    user.add(aberrated()[0])
    user.run()
    tool.size.value, tool.two_pi.value, tool.invert.value = "40, 40", "180", True
    answer("path_to_write", str(tmp_path / "slm.png"))
    user.finish(tool.export)
    expected = slm_patterns(user.result.fit_pupil(), Slm((40, 40), two_pi=180, invert=True))[0]
    np.testing.assert_array_equal(Image.open(tmp_path / "slm.png"), expected)
    assert "again without Invert" in tool.status.value
