"""Local PSFs, against dense convolution and against simulated objects."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

from napari_iclass import Settings, plan_memory, reconstruct
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.stores import ScratchStore
from napari_iclass.core.judge.causes import MAX_WANDER
from napari_iclass.core.models.varying.checks import wander
from napari_iclass.core.models.varying.nodes import NodeGrid, NodeModel
from napari_iclass.core.models.varying.search import GridSearch
from napari_iclass.core.models.varying.solver import Unmixer
from napari_iclass.core.similarity import register, score, shift_image
from tests.core.models.runs import run, sample
from tests.scenes import assert_close, noise, recorded

CPU = CpuBackend()
SMALL = {"frames": 15, "shape": (64, 64)}


def prepared(frames, **settings):
    """A static fit's matrix and correction."""
    result = reconstruct(frames, Settings(**{"device": "cpu", "iterations": 40, **settings}))
    return result._field.whole, result.solutions[0].correction


def searched(matrix, correction):
    return GridSearch(matrix).run(correction)


@pytest.mark.parametrize(("shape", "spacing"), [((40, 57), 15), ((21, 90), 45), ((30, 30), np.inf)])
def test_the_model_is_a_sum_of_cropped_convolutions(shape, spacing):
    rng, grid = np.random.default_rng(0), NodeGrid.regular(shape, spacing, reach=20)
    emission, kernels = rng.random((1, *shape), "float32"), rng.random((*grid.counts, 5, 5), "float32")
    tents = np.einsum("iy,jx->ijyx", *grid.tents)
    assert_close(tents.sum((0, 1)), np.ones(shape))
    expected = sum(
        signal.convolve2d(emission[0] * tents[node], kernels[node], "same")
        for node in np.ndindex(grid.counts)
    )
    psfs = grid.interpolated(np.fft.ifftshift(kernels, (2, 3)), grid).reshape(-1, *grid.window)
    model = NodeModel(CPU, grid)
    light = ((index, model.emitted(emission, index) * CPU.rfft2(psf)) for index, psf in enumerate(psfs))
    assert_close(-model.unexplained(np.zeros_like(emission), light)[0], expected)


def test_a_node_costs_the_same_in_any_field():
    small, large = (NodeGrid.regular((side, side), 32, reach=30) for side in (257, 1025))
    assert small.window == large.window
    assert large.redundancy < small.redundancy < 12


def test_empty_regions_stay_dark():
    image, truth = run("varying")[1].image(None, "balanced"), sample("varying").truth
    image = shift_image(image, register(image, truth).shift)
    empty = ndimage.distance_transform_edt(truth < 0.02) > 8
    assert image[empty].max() < 0.12 * image.max()


def test_each_local_psf_is_that_of_its_place():
    local, simulation = run("varying")[1].local_psfs, sample("varying")
    places = list(itertools.product((28, 84), (34, 102)))

    def fine(psf):
        return psf - ndimage.gaussian_filter(psf, 3)  # all halos are alike

    for own, (y, x) in enumerate(places):
        psf = fine(local.psfs[np.abs(local.rows - y).argmin(), np.abs(local.columns - x).argmin()])
        likeness = [signal.correlate(fine(simulation.psf_at(*place)), psf).max() for place in places]
        assert np.argmax(likeness) == own


def test_columns_and_frames_are_corrected_by_the_psf_of_their_place():
    result, truth = run("varying")[1], sample("varying").truth
    image, gains = result.image(reweighting="balanced"), []  # the columns are those of the variance
    for rows, columns in itertools.product((slice(20, 45), slice(70, 95)), (slice(20, 50), slice(85, 115))):
        y, x = np.unravel_index(image[rows, columns].argmax(), image[rows, columns].shape)
        y, x = y + rows.start, x + columns.start
        before, after = result.column(y, x)
        gains.append(after[y, x] / before[y, x])
    assert sorted(gains)[1] > 1.8  # one place lies where the halos of all the others overlap
    assert score(result.corrected_frames.compute().std(0), truth) > score(result.confocal, truth) + 0.1


def test_restoration_improves_on_the_variance_and_keeps_the_light():
    result, simulation = run("varying")[1], sample("varying")
    restored, balanced = (score(result.image(None, kind), simulation.truth) for kind in result.reweightings)
    assert restored > balanced
    light = simulation.frames.mean() - simulation.scene.offset
    assert result.image().mean() == pytest.approx(light, rel=0.4)


def test_a_part_that_is_sharp_but_misplaced_is_noticed():
    local = run("varying")[1].local_psfs
    psfs = local.psfs.copy()
    psfs[: len(psfs) // 2] = np.roll(psfs[: len(psfs) // 2], 8, axis=3)
    assert wander(local, 0.4) < MAX_WANDER < wander(replace(local, psfs=psfs), 0.4)


def test_one_psf_is_kept_where_it_is_enough():
    states = list(searched(*prepared(recorded(**SMALL).frames)))
    assert any(state.current.varies for state in states)
    assert not states[-1].best.varies
    assert [state.converged for state in states] == [False] * (len(states) - 1) + [True]


@pytest.mark.parametrize("control", ["still_light", "unstable_scatterer", "noise"])
def test_nothing_is_found_where_nothing_can_be(control):
    frames = noise(15, (64, 64)) if control == "noise" else recorded(**SMALL, **{control: True}).frames
    *_, last = searched(*prepared(frames))
    assert not last.best.varies


def test_frames_may_come_one_by_one_from_a_scratch_file(monkeypatch):
    matrix, correction = prepared(recorded(**SMALL).frames, iterations=8)
    expected = next(itertools.islice(searched(matrix, correction), 2, None))
    store = matrix.spectra.store
    matrix.spectra.store = ScratchStore(store.count, store.shape, np.complex64)
    matrix.spectra.store.write(0, store.read(slice(None)))
    monkeypatch.setattr("napari_iclass.core.models.varying.frames.BATCH_PIXELS", 1)
    found = next(itertools.islice(searched(matrix, correction), 2, None))
    assert_close(found.current.estimate.power, expected.current.estimate.power, 1e-3)


def test_a_grid_that_outgrows_the_plan_needs_memory_to_spare(monkeypatch):
    monkeypatch.setattr("napari_iclass.core.models.varying.search.window_bytes", lambda *_: 200_000_000)
    frames, settings = sample("varying").frames, Settings(scatterer="varying", device="cpu", iterations=40)
    result = reconstruct(frames, settings.replace(memory_limit=plan_memory(frames, settings).needed))
    assert (result.verdict.cause, result.local_psfs) == ("out_of_memory", None)
    assert re.search(r"so wide a halo.*more memory.*memory_limit", result.verdict.advice)
    assert_close(result.image(), reconstruct(frames, settings.replace(scatterer="static")).image(), 1e-3)
    assert reconstruct(frames, settings).iterations == 40


def test_a_fit_that_diverges_stops_and_says_so(monkeypatch):
    monkeypatch.setattr(Unmixer, "improved", lambda self, frames, emission, lit: 30 * emission)
    result = reconstruct(sample("varying").frames, Settings(scatterer="varying"))
    assert (result.verdict.cause, result.converged, result.local_psfs) == ("diverged", False, None)
    assert [record.iteration for record in result.history] == list(range(1, result.iterations + 1))
