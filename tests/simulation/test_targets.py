import numpy as np
import pytest

from napari_iclass.simulation import TARGETS, Scene, bar_groups, simulate


def truth(**fields):
    return simulate(Scene(frames=1, halo=0, **fields)).truth


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(("shape", "fill"), [((8, 8), 0.01), ((9, 130), 1), ((65, 47), 0.6), ((9, 9), 0.2)])
def test_targets_can_be_drawn_at_any_size(target, shape, fill):
    image = truth(target=target, shape=shape, fill=fill)
    assert (image.shape, image.dtype, image.max()) == (shape, np.float32, 1)
    assert image.min() >= 0


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("fill", [0.4, 0.8])
def test_the_object_spans_its_share_of_the_field(target, fill):
    for lit in np.nonzero(truth(target=target, shape=(200, 200), fill=fill) > 0.01):
        assert 0.8 * fill < np.ptp(lit) / 200 <= fill
        assert (lit.min() + lit.max()) / 2 == pytest.approx(100, abs=8)


def test_cells_leave_no_pixel_dark():
    assert truth(target="cells", fill=1, shape=(90, 131)).min() > 0.02


def test_tissue_is_continuous():
    image = truth(target="tissue", fill=1.3, shape=(90, 131))
    dim, bright = np.quantile(image, [0.125, 0.875])
    assert 0.3 < dim / bright < 0.6
    assert image.min() > 0.1


def test_a_background_glows_under_the_speckle_too():
    simulation = simulate(Scene(frames=200, shape=(48, 48), fill=0.3, background=0.5, halo=0, photons=None))
    assert (simulation.truth[0, 0], simulation.truth.max()) == pytest.approx((1 / 3, 1))
    corner = simulation.frames[:, 5:12, 5:12]
    assert 0.4 < corner.std(0).mean() / corner.mean() < 1


def test_a_gaussian_beam_falls_to_one_over_e_squared_at_its_radius():
    even = {"target": np.ones((4, 4)), "fill": 1, "even_light": True, "halo": 0, "photons": None}
    simulation = simulate(Scene(frames=1, shape=(64, 64), beam=20, **even))
    for image in (simulation.truth, simulation.frames[0]):
        assert image[32, 52] / image[32, 32] == pytest.approx(np.exp(-2), rel=0.15)


def test_an_array_that_fits_is_only_scaled():
    image = np.random.default_rng(0).integers(0, 200, (30, 41))
    np.testing.assert_allclose(truth(target=image, shape=(30, 41), fill=1), image / image.max(), atol=1e-6)


def test_an_array_is_resized_without_stretching():
    expected = np.zeros((80, 80))
    expected[30:50, 20:60] = 1
    np.testing.assert_allclose(truth(target=np.ones((5, 10)), shape=(80, 80), fill=0.5), expected, atol=1e-6)


def test_bar_groups_lie_where_their_geometry_says():
    image = truth(target="resolution", shape=(301, 400), fill=0.9)
    groups = bar_groups((301, 400), 0.9)
    assert groups[0].period == pytest.approx(2 * groups[12].period)
    assert 2 <= groups[-1].period < 2.25
    for group in groups:
        if group.period > 5:
            offsets, values = group.profile(image)
            at_bars_and_gaps = np.interp(np.arange(-3, 4) * group.period / 2, offsets, values)
            np.testing.assert_allclose(at_bars_and_gaps, [0, 1, 0, 1, 0, 1, 0], atol=0.15)
