"""Frames are measured, mended, aligned and transformed on the card as on the CPU."""

from dataclasses import replace

import numpy as np
import pytest

from napari_iclass import Settings, iterate
from napari_iclass.backends.devices import COMPILING, select_backend
from napari_iclass.backends.stores import GpuStore, on_gpu
from napari_iclass.errors import DeviceError
from napari_iclass.loading import load, select
from tests.backends.scenes import FRAMES, SHAPE, SPECTRUM_BYTES, assert_close, beads
from tests.scenes import recorded

MOVING = {"target": "filaments", "frames": 24, "shape": (96, 81), "shake": 2.0}


def loaded(frames, device, **fields):
    return load(select(frames, Settings(**fields)), device)


def assert_loaded_alike(frames, **fields):
    found, expected = (loaded(frames, device, **fields) for device in ("cuda", "cpu"))
    assert found.field.backend.description.startswith("GPU")
    measured = {"movement": 0, "brightness_range": 0}  # the rest are counts, which must be equal
    assert replace(found.repairs, **measured) == replace(expected.repairs, **measured)
    assert found.repairs.brightness_range == pytest.approx(expected.repairs.brightness_range, rel=1e-5)
    assert found.warnings == expected.warnings
    np.testing.assert_allclose(found.shifts, expected.shifts, atol=2e-3)
    ours, theirs = found.field.whole.spectra, expected.field.whole.spectra
    for name in ("power", "mean", "mean_spectrum"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-3)
    positions, bins = [0, ours.count - 1], np.arange(0, ours.power.size, 7)
    assert_close(ours.sample(positions, bins), theirs.sample(positions, bins), 1e-3)
    assert_close(ours.store.read(slice(None)), theirs.store.read(slice(None)), 1e-3)
    return found


def with_gaps(frames):
    frames = frames.astype(np.float32)
    frames[3, 10:14, 20:30], frames[9, 0] = np.nan, np.inf
    return frames


def with_a_counter(frames):
    frames = frames.copy()
    frames[:, 0, :8] = np.random.default_rng(0).integers(30_000, 65_000, (len(frames), 8))
    return frames


def with_dark_sites(frames):
    gains = np.tile([[0.02, 1], [1, 0.02]], np.array(frames.shape[1:]) // 2)
    return np.random.default_rng(0).poisson(frames * gains).astype(np.uint16)


def with_dropped_frames(frames):
    frames = frames.copy()
    frames[5], frames[12] = 0, frames[11]
    return frames


def with_rays(frames):
    frames = frames.copy()
    frames[[2, 7, 7], [30, 9, 50], [41, 63, 12]] = 60_000
    return frames


def with_flicker_over_faint_speckle(frames):
    gains = np.exp(np.random.default_rng(0).normal(0, 0.2, (len(frames), 1, 1)))
    return (0.1 * frames + 0.9 * frames.mean(0) - 100) * gains + 100


FAULTS = {
    "nan_values": with_gaps,
    "stamp_pixels": with_a_counter,
    "colour_mosaic": with_dark_sites,
    "repeated_frames": with_dropped_frames,
    "cosmic_ray_pixels": with_rays,
    "wrapped_values": lambda frames: frames - np.uint16(np.quantile(frames, 0.02)),
    "hot_pixels": lambda frames: recorded(hot_pixels=2e-3).frames,
    "brightness_range": with_flicker_over_faint_speckle,
}


@pytest.mark.parametrize("repair", FAULTS)
def test_faults_are_found_and_mended_alike(card, repair):
    assert getattr(assert_loaded_alike(FAULTS[repair](recorded().frames)).repairs, repair)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i4", "f2", ">f8", "longdouble"])
def test_any_type_of_pixel_is_loaded_alike(card, dtype):
    assert_loaded_alike(np.asfortranarray((beads() / beads().max() * 250).astype(dtype)))


@pytest.mark.parametrize("fields", [{}, {"low_pass": 0.7}, {"edge": "tukey"}], ids=str)
def test_moving_frames_are_aligned_alike(card, fields):
    assert assert_loaded_alike(recorded(**MOVING).frames, **fields).repairs.movement > 4


@pytest.mark.parametrize("frames_that_fit", [30, 70, 100])
def test_a_small_card_loads_alike_though_its_memory_runs_out(card, frames_that_fit, monkeypatch):
    monkeypatch.setattr("napari_iclass.backends.cuda.FREE_MEMORY_SHARE", 100)
    card.limit_memory(frames_that_fit * 4 * 96 * 82)
    spectra = assert_loaded_alike(recorded(**MOVING).frames, align=True).field.whole.spectra
    assert card.refusals > 0
    assert isinstance(spectra.store, GpuStore) == (frames_that_fit > 30)


def test_frames_too_large_for_the_card_are_low_passed_on_the_host_and_solved_there(card):
    card.limit_memory(6 * SPECTRUM_BYTES)
    assert on_gpu(assert_loaded_alike(beads(), low_pass=0.25).field.whole.spectra.store) is None


def test_loading_leaves_only_the_spectra_on_the_card_and_downloads_none(card):
    frames = recorded(**MOVING).frames
    field = loaded(frames, "cuda").field
    assert card.frames(frames.shape[1:], frames.itemsize) == [len(frames)]
    assert card.batches(frames.shape[1:]) == card.batches(frames.shape[1:], card.downloads) == []
    with card.cupy.cuda.Device(0):
        assert card.used_bytes() == pytest.approx(on_gpu(field.whole.spectra.store).nbytes, abs=512)


def test_the_host_downloads_a_spectrum_once_when_it_asks(card):
    spectra = loaded(beads(), "cuda").field.whole.spectra
    for position in (3, 5, 3):
        spectra.frame(position)
    assert card.batches(SHAPE, card.downloads) == [1, 1]
    spectra.store.leave_gpu()
    assert sum(card.batches(SHAPE, card.downloads)) == FRAMES


@pytest.mark.parametrize("kind", [RuntimeError, MemoryError, DeviceError])
@pytest.mark.parametrize("at", [COMPILING, "Transforming frames"])
def test_an_error_from_the_progress_is_not_taken_for_the_cards(card, at, kind):
    error = kind("cudaErrorMemoryAllocation")

    def cancel(stage, done, total):
        if stage == at:
            raise error

    with pytest.raises(kind) as raised:
        next(iterate(beads(), Settings(device="cuda:0"), progress=cancel))
    assert raised.value is error


def test_sorting_on_a_full_card_is_tried_again_but_a_full_host_is_not_blamed_on_it(card):
    backend, errors = select_backend("cuda"), [MemoryError("std::bad_alloc")]

    def sort():
        if errors:
            raise errors.pop()
        return "sorted"

    assert backend.attempt(sort) == "sorted"
    with pytest.raises(MemoryError, match="Unable to allocate"):
        backend.attempt(lambda: np.empty(2**60, np.uint8))
