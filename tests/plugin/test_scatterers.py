"""Other scatterers and the pupil, in the widget."""

import numpy as np
import pytest
from PIL import Image

from napari_iclass import Settings, reconstruct
from napari_iclass.core.similarity import score
from tests.changing_scenes import changing
from tests.pupil_scenes import aberrated
from tests.scenes import PATCHY, assert_close, recorded


def offered(user):
    user.widget.result.menu.aboutToShow.emit()
    return {kind for kind, action in user.widget.result.extras.items() if action.isVisible()}


def test_the_button_under_the_verdict_finds_the_local_psfs(user):
    sample, panel = recorded(**PATCHY), user.widget.result
    user.add(sample.frames)
    user.run()
    assert "varying" in panel.remedy.text
    assert "local PSFs" not in offered(user)
    user.set_sigma(5)
    user.widget.settings.set("tile", 64)
    user.finish(panel.remedy)
    assert user.result.settings == Settings(scatterer="varying")
    assert_close(user.image(), user.result.image())
    assert score(user.image(), sample.truth) > 0.8
    assert panel.remedy.native.isHidden()
    panel.extras["local PSFs"].trigger()
    user.settle()
    assert_close(user.layer("beads local PSFs").data, user.result.local_psfs.sheet())
    assert not user.widget.tools.pupil.find.enabled


def test_a_changing_scatterer_stops_goes_on_and_offers_only_what_it_has(user, solver):
    user.add(changing().frames)
    user.widget.settings.set("scatterer", "changing")
    user.stop_at(solver, 3)
    assert not user.result.reliable
    user.finish(user.widget.stop_button)
    assert user.result.reliable
    assert score(user.image(), changing().truth) > 0.8
    assert user.sigma.reweighting.choices == ("balanced",)
    assert offered(user) == {"phase mask", "uncorrected image", "phase corrected only", "blur (PSF)"}
    tools = user.widget.tools
    assert (tools.explorer.armed.enabled, tools.pupil.export.enabled) == (False, False)
    assert "no fixed PSF" in tools.explorer.status.value
    user.add(name="still")
    user.widget.settings.set("scatterer", "static")
    user.run()
    assert (tools.explorer.armed.enabled, tools.explorer.status.value) == (True, "")


def test_the_pupil_is_shown_and_exported(user, answer, tmp_path):
    tool = user.widget.tools.pupil
    user.add(aberrated()[0])
    user.run()
    tool.size.value, tool.centre.value, tool.diameter.value = "60 x 80", "30, 25", "wide"
    answer("path_to_write", str(tmp_path / "slm"))
    user.finish(tool.export)
    assert "diameter cannot be 'wide'" in user.error
    tool.diameter.value = "40"
    user.finish(tool.export)
    assert_close(user.layer("beads pupil").data, np.angle(user.result.pupil()))
    with Image.open(tmp_path / "slm_twin.png") as picture:
        assert picture.getbbox() == pytest.approx((5, 10, 46, 51), abs=1)

    written, tool.diameter.value = (tmp_path / "slm.png").read_bytes(), "30"
    for consent in False, True:
        answer("may_overwrite", consent)
        user.finish(tool.export)
        assert ((tmp_path / "slm.png").read_bytes() != written) == consent
    tool.radius.value = "0.05"
    user.finish(tool.find)
    assert "starts fitted a pupil" in tool.status.value
    assert "beads pupil" not in user.names


@pytest.mark.parametrize(
    ("setting", "kind"),
    [("scatterer", "varying"), ("scatterer", "changing"), ("sample", "moving"), ("sample", "deep")],
)
def test_each_sample_asks_for_its_model(setting, kind, user):
    stack, _ = user.viewer.open_sample("napari-iclass", kind)
    user.settle()
    assert user.widget.input.layer.choices == (stack,)
    assert reconstruct(stack.data).verdict.remedy == {setting: kind}
