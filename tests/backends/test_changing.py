import pytest

from tests.backends.scenes import assert_close
from tests.changing_scenes import changing, fit


@pytest.mark.parametrize("pupil", [0.2, 0.1], ids=["whole band", "cropped band"])
def test_a_changing_scatterer_gives_the_cpus_object(card, pupil):
    frames = changing(frames=12, shape=(72, 96), pupil=pupil).frames
    found, expected = (fit(frames, device, iterations=8) for device in ("cuda", "cpu"))
    assert found.verdict.figure == pytest.approx(expected.verdict.figure, abs=0.005)
    assert_close(found.image(), expected.image(), tolerance=0.01)


def test_it_stays_in_single_precision(stand_in):
    fit(changing(frames=12).frames, "cuda", iterations=2)
    assert stand_in.launches
    assert not stand_in.double_precision
