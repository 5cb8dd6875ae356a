"""Local PSFs, against dense convolution and against simulated objects."""

import itertools
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal

from napari_iclass import Settings, reconstruct
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.stores import ScratchStore
from napari_iclass.core.imaging.reweighting import Dehazer, without_grain
from napari_iclass.core.models.varying.images import finish_varying
from napari_iclass.core.models.varying.local_psfs import LocalPsfs
from napari_iclass.core.models.varying.model import NodeModel
from napari_iclass.core.models.varying.nodes import NodeGrid
from napari_iclass.core.models.varying.search import fit_varying
from napari_iclass.core.solve.held_out import threshold_for
from tests.backends.stand_in import StandIn
from tests.scenes import PATCHY, assert_close, noise, recorded

CPU = CpuBackend()
SMALL = {"frames": 15, "shape": (64, 64)}


def prepared(frames, **settings):
    result = reconstruct(frames, Settings(**{"device": "cpu", "iterations": 40, **settings}))
    return result, result._field.whole, result.solutions[0].correction


def fitted(frames):
    result, matrix, correction = prepared(frames)
    states = list(fit_varying(matrix, correction))
    return result, matrix, states, finish_varying(matrix, states[-1])


@cache
def patchy():
    return fitted(recorded(**PATCHY).frames)


def shown(matrix, images):
    dehazer = Dehazer.of_image(CPU, without_grain(*images.halves)[0], matrix.mtf, "balanced")
    return dehazer.image(dehazer.auto_sigma())


def match(image, truth):
    """The peak correlation over shifts, and the image at that shift."""
    one, other = (each - each.mean() for each in (image, truth))
    cross = np.fft.irfft2(np.fft.rfft2(other) * np.fft.rfft2(one).conj(), truth.shape)
    moved = np.roll(image, np.unravel_index(cross.argmax(), cross.shape), (0, 1))
    return cross.max() / np.linalg.norm(one) / np.linalg.norm(other), moved


def confirmed(matrix, images):
    return images.agreement.confirms(threshold_for(matrix.shape, matrix.whitening.band))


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


def test_local_psfs_recover_what_one_correction_cannot():
    result, matrix, states, images = patchy()
    truth = recorded(**PATCHY).truth
    assert states[-1].varies
    assert confirmed(matrix, images)
    assert match(shown(matrix, images), truth)[0] > max(0.8, match(result.image(), truth)[0] + 0.08)
    assert [state.iteration for state in states] == list(range(1, len(states) + 1))
    assert [state.converged for state in states] == [False] * (len(states) - 1) + [True]


def test_empty_regions_stay_dark():
    _, matrix, _, images = patchy()
    truth = recorded(**PATCHY).truth
    image = match(shown(matrix, images), truth)[1]
    empty = ndimage.distance_transform_edt(truth < 0.02) > 8
    assert image[empty].max() < 0.12 * image.max()


def test_each_local_psf_is_that_of_its_place():
    local, simulation = patchy()[3].local_psfs, recorded(**PATCHY)
    places = list(itertools.product((28, 84), (34, 102)))

    def fine(psf):
        return psf - ndimage.gaussian_filter(psf, 3)  # all halos are alike

    for own, (y, x) in enumerate(places):
        psf = fine(local.psfs[np.abs(local.rows - y).argmin(), np.abs(local.columns - x).argmin()])
        likeness = [signal.correlate(fine(simulation.psf_at(*place)), psf).max() for place in places]
        assert np.argmax(likeness) == own


def test_saved_arrays_correct_a_frame(tmp_path):
    np.savez(tmp_path / "psfs.npz", **asdict(patchy()[3].local_psfs))
    with np.load(tmp_path / "psfs.npz") as saved:
        local = LocalPsfs(**saved)
    simulation = recorded(**PATCHY)
    frames = simulation.frames - simulation.frames.mean(0)
    corrected = np.std([local.corrected(frame) for frame in frames], axis=0)
    assert match(corrected, simulation.truth)[0] > match(frames.std(0), simulation.truth)[0] + 0.1


def test_an_early_state_can_be_finished():
    _, matrix, states, _ = patchy()
    images = finish_varying(matrix, states[0])
    assert not states[0].varies
    assert images.local_psfs.psfs.shape[:2] == (1, 1)
    assert (images.class_image.shape, images.class_image.dtype) == (matrix.shape, np.float32)
    assert np.sqrt(np.mean(images.class_image**2)) == pytest.approx(matrix.contrast, rel=1e-3)


def test_one_psf_is_kept_where_it_is_enough():
    _, matrix, states, images = fitted(recorded(**SMALL).frames)
    assert any(state.grid != (1, 1) for state in states)
    assert not states[-1].varies
    assert confirmed(matrix, images)


@pytest.mark.parametrize("control", ["still_light", "unstable_scatterer", "noise"])
def test_nothing_is_found_where_nothing_can_be(control):
    frames = noise(15, (64, 64)) if control == "noise" else recorded(**SMALL, **{control: True}).frames
    _, matrix, states, images = fitted(frames)
    assert not states[-1].varies
    # Under still light the shot noise follows the blurred image, so frames agree even with no correction.
    assert not images.agreement.owes_to_correction(threshold_for(matrix.shape, matrix.whitening.band))
    assert control == "still_light" or not confirmed(matrix, images)


def test_too_few_frames_to_choose_a_grid_give_no_state():
    assert not list(fit_varying(*prepared(recorded(**SMALL).frames[:4])[1:]))


def test_frames_may_come_one_by_one_from_a_scratch_file(monkeypatch):
    _, matrix, correction = prepared(recorded(**SMALL).frames, iterations=8)
    expected = next(itertools.islice(fit_varying(matrix, correction), 2, None))
    store = matrix.spectra.store
    matrix.spectra.store = ScratchStore(store.count, store.shape, np.complex64)
    matrix.spectra.store.write(0, store.read(slice(None)))
    monkeypatch.setattr("napari_iclass.core.models.varying.frames.BATCH_PIXELS", 1)
    found = next(itertools.islice(fit_varying(matrix, correction), 2, None))
    assert_close(found.power, expected.power, 1e-3)


def test_a_card_gives_the_same_in_single_precision(monkeypatch):
    machine, outcomes = StandIn().install(monkeypatch), []
    for device in ("cpu", "cuda"):
        _, matrix, correction = prepared(recorded(**SMALL).frames, device=device, iterations=8)
        on_grid = (state for state in fit_varying(matrix, correction) if state.grid != (1, 1))
        state = next(itertools.islice(on_grid, 1, None))
        outcomes.append(finish_varying(matrix, replace(state, best=state.current)))
    expected, found = outcomes
    assert not machine.double_precision
    assert_close(found.halves[0], expected.halves[0], 0.01)
    assert_close(found.local_psfs.psfs, expected.local_psfs.psfs, 0.01)
