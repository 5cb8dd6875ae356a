"""What the camera did not see: behind an iris, and past the edge of the field."""

import numpy as np
import pytest
from scipy import ndimage

from napari_iclass import reconstruct
from napari_iclass.core.frames.faults.field_stop import find_field_stop
from napari_iclass.core.similarity import score
from napari_iclass.simulation import Scene, simulate
from tests.scenes import recorded

FULL_FIELD = {"target": "filaments", "frames": 24, "shape": (128, 128), "fill": 1.5, "halo": 12}


def opening(radius, centre=(64, 64), softness=1.5):
    y, x = np.indices((128, 128))
    return np.clip((radius - np.hypot(y - centre[0], x - centre[1])) / softness, 0, 1)


def behind(share):
    light = np.maximum(recorded(**FULL_FIELD).frames - 100.0, 0) * share
    return np.random.default_rng(0).normal(light + 100, 2).round().astype(np.uint16)


def test_an_iris_is_named_and_its_rim_is_not_taken_for_faulty_pixels():
    result = reconstruct(behind(opening(56)))
    (said,) = result.repairs.describe()
    assert "iris" in said
    assert result.reliable is True
    assert score(result.image(), recorded(**FULL_FIELD).truth * opening(56)) > 0.8


@pytest.mark.parametrize(
    "share", [opening(40), opening(72), opening(50, (50, 80)), opening(55, softness=4)], ids=range(4)
)
def test_the_mask_covers_what_is_dimmed_and_little_else(share):
    hidden = find_field_stop(behind(share)[:12].astype(np.float32))
    assert hidden[share < 0.8].mean() > 0.995
    assert not hidden[ndimage.distance_transform_edt(share == 1) > 4].any()


@pytest.mark.parametrize("target", ["cells", "beads"])
@pytest.mark.parametrize("halo", [0, 3, 12, 90])
def test_a_round_sample_is_no_iris(target, halo):
    assert find_field_stop(recorded(target, 12, fill=0.7, halo=halo).frames.astype(np.float32)) is None


def test_a_bright_bead_past_one_edge_does_not_show_at_the_other():
    world = np.zeros((96, 160))
    world[tuple(np.random.default_rng(0).integers((15, 45), (80, 90), (15, 2)).T)] = 1
    world[48, 25] = 4  # 7 pixels left of what the camera sees
    scene = Scene(
        target=ndimage.gaussian_filter(world, 1.2),
        shape=world.shape,
        fill=1,
        halo=18,
        frames=30,
        photons=20_000,
    )
    image = ndimage.gaussian_filter(reconstruct(simulate(scene).frames[:, :, 32:128]).image(), 1)
    assert image[:, -20:].max() < 0.06 * image[:, 10:-20].max()


@pytest.mark.parametrize("width", [10, 20])
def test_a_halo_that_fades_into_the_dark_is_no_iris(width):
    halo = 200 * np.exp(-np.square(np.hypot(*(np.indices((128, 128)) - 64)) / width))
    frames = np.random.default_rng(0).poisson(halo, (12, *halo.shape)) + 100
    assert find_field_stop(frames.astype(np.float32)) is None
