"""The matrix explorer and SVD filtering, against the dense matrices."""

import numpy as np
import pytest

from napari_iclass import Settings, reconstruct, singular_values
from napari_iclass.core.similarity import score
from napari_iclass.errors import InputError
from napari_iclass.simulation import Scene, simulate
from tests.scenes import assert_close, noise, recorded

PLAIN = Settings(method="classic", iterations=3, repair=False)
GRIDS = [(6, 7), (7, 8), (4, 98)]


@pytest.mark.parametrize("shape", GRIDS, ids=str)
def test_a_column_equals_the_dense_covariance_before_and_after(shape):
    frames = noise(11, shape)
    result = reconstruct(frames, PLAIN)
    corrected = np.fft.ifft2(np.fft.fft2(frames) * np.exp(1j * np.fft.ifftshift(result.phase_mask))).real
    before, after = (np.cov(each.reshape(11, -1).T).reshape(*shape, *shape) for each in (frames, corrected))
    for pixel in [(0, 0), (3, 5), (shape[0] - 1, shape[1] - 1)]:
        column = result.column(*pixel)
        assert_close(column.before, before[pixel])
        assert_close(column.after, after[pixel])


@pytest.mark.parametrize("pixel", [(-1, 0), (6, 0), (0, 7), (1.5, 2)], ids=str)
def test_a_column_outside_the_image_is_refused(pixel):
    with pytest.raises(InputError, match="6×7"):
        reconstruct(noise(5, (6, 7)), PLAIN).column(*pixel)


@pytest.mark.parametrize("shape", GRIDS, ids=str)
def test_singular_values_and_filtering_equal_the_dense_svd(shape):
    frames = noise(11, shape)
    left, values, right = np.linalg.svd((frames - frames.mean(0)).reshape(11, -1), full_matrices=False)
    assert_close(singular_values(frames, PLAIN), values[:10])
    for first, stop in [(0, 4), (2, 9), (3, 4), (0, 50)]:
        kept = (left[:, first:stop] * values[first:stop]) @ right[first:stop]
        result = reconstruct(frames, PLAIN.replace(svd=(first, stop)))
        assert_close(result.confocal, kept.std(0, ddof=1).reshape(shape), share=1e-3)


def test_filtering_helps_a_sparse_noisy_scene():
    rng, target = np.random.default_rng(0), np.zeros((96, 96))
    target[tuple(rng.integers(25, 71, (2, 8)))] = 1
    simulation = simulate(Scene(target=target, fill=1, shape=(96, 96), frames=200, photons=25))
    values = singular_values(simulation.frames)
    assert values[7] - values[8] > 5 * (values[8] - values[9])
    plain, filtered = (reconstruct(simulation.frames, Settings(svd=svd)) for svd in (None, (0, 8)))
    plain_score, filtered_score = (
        score(r.image(None, "frames"), simulation.truth) for r in (plain, filtered)
    )
    assert filtered_score > plain_score + 0.03
    assert filtered.reliable is True


@pytest.mark.parametrize("control", ["still_light", "unstable_scatterer"])
def test_filtering_does_not_make_a_control_reliable(control):
    frames = recorded(frames=40, **{control: True}).frames
    assert reconstruct(frames, Settings(svd=(0, 12), iterations=60)).reliable is not True
