"""Tiles, on a PSF that varies over the field."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from napari_iclass import Settings, iterate, reconstruct
from napari_iclass.core.similarity import register, score
from napari_iclass.core.tiles import Stitcher, blend, lay_tiles
from napari_iclass.errors import InputError
from tests.scenes import assert_close, recorded, solved

VARYING = {"frames": 30, "shape": (160, 160), "fill": 1.0, "halo": 6, "patches": 2}


@pytest.fixture(scope="module")
def tiled():
    return reconstruct(recorded(**VARYING).frames, Settings(tile=64))


def cut(solution, tile):
    images = {
        name: getattr(solution, name)[tile.slices]
        for name in ("confocal", "class_image", "balanced", "restored", "psf")
    }
    flat = np.ones((tile.height, tile.width // 2 + 1), np.complex64)
    return replace(solution, tile=tile, correction=flat, mtf=flat.real, **images)


def test_tiles_beat_one_correction(tiled):
    truth = recorded(**VARYING).truth
    for reweighting in ("balanced", "image", "frames"):
        whole = score(solved(**VARYING).image(None, reweighting), truth)
        assert score(tiled.image(None, reweighting), truth) > whole + 0.1
    assert tiled.image(0.01).max() > 1.5 * tiled.image(10).max()
    assert tiled.phase_mask.shape == tiled.psf.shape == (4 * 64, 4 * 64)


def test_frames_and_columns_of_tiles_agree_with_their_images(tiled):
    assert score(tiled.corrected_frames.std(0).compute(), tiled.class_image) > 0.95
    y, x = np.unravel_index(tiled.class_image[40:120, 40:120].argmax(), (80, 80))
    frames = recorded(**VARYING).frames
    column = tiled.column(y + 40, x + 40)
    assert column.before[y + 40, x + 40] == pytest.approx(frames[:, y + 40, x + 40].var(ddof=1), rel=0.2)
    assert column.after.max() > column.before.max()


@pytest.mark.parametrize("seed", range(10))
def test_tiles_cover_any_field_and_blend_without_seams(seed):
    rng = np.random.default_rng(seed)
    shape, tile, overlap = tuple(rng.integers(20, 97, 2)), int(rng.integers(32, 60)), rng.uniform(0.25, 0.75)
    (solution,) = solved().solutions
    solutions = [cut(solution, tile) for tile in lay_tiles(shape, tile, overlap)]
    assert_close(
        blend(solutions, (p.balanced for p in solutions), shape), solution.balanced[: shape[0], : shape[1]]
    )


def test_a_displaced_tile_is_drawn_back_to_its_neighbours():
    (solution,) = solved("cells", 30, fill=1.0, seed=3).solutions
    tiles, stitcher = [cut(solution, tile) for tile in lay_tiles((96, 96), 48, 0.5)], Stitcher()
    for index, tile in enumerate(tiles):
        stitcher.add(replace(tile, balanced=np.roll(tile.balanced, (2, -1), (0, 1))) if index == 4 else tile)
    shifts = np.array(
        [register(a.balanced, t.balanced).shift for a, t in zip(stitcher.aligned(9), tiles, strict=True)]
    )
    assert np.abs(shifts[4] - np.median(shifts, axis=0)).max() < 0.5


def test_tiles_with_no_signal_are_marked():
    frames = np.random.default_rng(0).normal(100, 2, (20, 96, 288))
    frames[:, :, :96] = recorded(halo=5).frames
    result = reconstruct(frames, Settings(tile=96, iterations=40))
    assert [tile.left for tile in result.failed_tiles] == [96, 144, 192]
    assert result.reliable is False
    assert "2 of 5 tiles pass" in result.verdict.message


def test_a_stopped_run_keeps_the_tiles_so_far():
    *_, step = itertools.islice(iterate(recorded(**VARYING).frames, Settings(tile=64)), 2)
    result = step.result()
    assert (step.unit, step.iteration, step.limit) == ("tile", 2, 16)
    assert step.preview().image[:64].any()
    assert not result.image()[64:].any()
    assert "Continue" in result.verdict.message
    with pytest.raises(InputError, match="not solved"):
        result.column(150, 150)


def test_a_tile_as_large_as_the_field_is_no_tiling():
    np.testing.assert_array_equal(
        reconstruct(recorded().frames, Settings(tile=500)).image(), solved().image()
    )
