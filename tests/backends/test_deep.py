import pytest

from napari_iclass import Settings, iterate
from napari_iclass.core.models.deep import depths
from tests.backends.scenes import assert_close
from tests.scenes import TWO_PLANES, recorded


@pytest.fixture(autouse=True)
def no_pupil(monkeypatch):
    monkeypatch.setattr(depths, "STARTS", (0, 0))  # it is sought on the host, and takes long


def last_step(device):
    return list(iterate(recorded(**TWO_PLANES).frames, Settings(sample="deep", device=device)))[-1]


def test_a_deep_sample_gives_the_cpus_planes(card):
    found, expected = last_step("cuda"), last_step("cpu")
    assert_close(found.preview(1).image, expected.preview(1).image, tolerance=0.02)
    planes = found.result().planes
    assert len(planes) == 2
    assert_close(planes, expected.result().planes, tolerance=0.02)


def test_it_stays_in_single_precision(stand_in):
    last_step("cuda").result()
    assert stand_in.launches
    assert not stand_in.double_precision
