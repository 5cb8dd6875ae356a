"""Fitting a run into a card's memory, and recovering when it runs out."""

import collections
import gc
import itertools

import pytest

from napari_iclass import iterate, reconstruct
from napari_iclass.backends.cuda import BATCH_PIXELS
from napari_iclass.backends.devices import select_backend
from napari_iclass.errors import DeviceError
from tests.backends.scenes import (
    FRAMES,
    SHAPE,
    SPECTRUM_BYTES,
    assert_close,
    assert_same_result,
    beads,
    look_at_everything,
    settings,
)
from tests.backends.stand_in.machine import CompileException, CUDARuntimeError, CuFFTError

METHODS = pytest.mark.parametrize("method", ["robust", "classic"])


def layout_within(card, size, count=FRAMES, shape=SHAPE):
    card.limit_memory(size)
    backend = select_backend("cuda")
    return backend.attempt(lambda: backend.layout(count, shape, shape, host_cache=True))


def test_the_layout_follows_the_free_memory(card):
    roomy, tight, uncached, streamed = (
        layout_within(card, frames * SPECTRUM_BYTES) for frames in (1000, 200, 100, 80)
    )
    assert roomy.batch == FRAMES > tight.batch > 1
    assert [(each.resident, each.cache) for each in (roomy, tight, uncached, streamed)] == [
        (True, True),
        (True, True),
        (True, False),
        (False, False),
    ]


def test_memory_that_others_use_is_not_counted(stand_in):
    backend = select_backend("cuda")
    stand_in.cards[0].capacity = 80 * SPECTRUM_BYTES
    assert not backend.attempt(lambda: backend.layout(FRAMES, SHAPE, SHAPE, True)).resident


def test_a_large_card_is_not_filled_for_nothing(stand_in):
    stand_in.cards[0].capacity = 24 * 10**9
    backend, shape = select_backend("cuda"), (1400, 1400)
    layout = backend.attempt(lambda: backend.layout(150, shape, shape, True))
    assert layout.cache
    assert BATCH_PIXELS / 2 < layout.batch * 1400**2 <= BATCH_PIXELS


@METHODS
@pytest.mark.parametrize("frames_that_fit", [60, 100, 130, 250])
def test_the_chosen_layout_fits_and_gives_the_same_result(card, method, frames_that_fit):
    card.limit_memory(frames_that_fit * SPECTRUM_BYTES)
    found, _ = look_at_everything(iterate(beads(), settings(method=method, iterations=3)))
    assert card.refusals == 0
    assert_same_result(found, reconstruct(beads(), settings("cpu", method=method, iterations=3)))


def test_odd_frames_go_in_odd_batches(card, monkeypatch):
    """Every other batch then starts at an address that cuFFT refuses."""
    monkeypatch.setattr("napari_iclass.backends.cuda.BATCH_PIXELS", 3 * 63 * 76)
    frames = beads((63, 75), 17)
    assert_same_result(reconstruct(frames, settings()), reconstruct(frames, settings("cpu")))
    assert card.frames((63, 75), frames.itemsize) == [3, 3, 3, 3, 3, 2]


def test_a_filling_card_costs_batch_size_then_residence_but_no_progress(card):
    steps, expected = iterate(beads(), settings()), iterate(beads(), settings("cpu"))
    plans, uploads = [], []
    for shortage in (
        lambda size: False,
        lambda size: size > 15 * SPECTRUM_BYTES,
        lambda size: False,
        *[lambda size: card.used_bytes() + size > 1.2 * FRAMES * SPECTRUM_BYTES] * 3,
    ):
        card.reset()
        card.should_fail = shortage
        step, reference = next(steps), next(expected)
        assert step.iteration == reference.iteration
        assert step.change == pytest.approx(reference.change, rel=0.01)
        plans.append([shape[0] for shape, _ in card.plans if len(shape) == 3][-1:])
        uploads.append(sum(card.batches(SHAPE)))
    assert plans[:3] == [[FRAMES], [FRAMES // 2], []]
    assert uploads[:3] == [0, 0, 0]
    assert uploads[4:] == [2 * FRAMES, 2 * FRAMES]  # streamed, for each half of an iteration
    card.should_fail = lambda size: False
    assert_same_result(step.result(), reference.result())


@pytest.mark.parametrize("frames_that_fit", [36, 60, 100, 160])
def test_a_run_recovers_when_the_free_memory_was_not_free(card, frames_that_fit, monkeypatch):
    monkeypatch.setattr("napari_iclass.backends.cuda.FREE_MEMORY_SHARE", 100)
    card.limit_memory(frames_that_fit * SPECTRUM_BYTES)
    found, _ = look_at_everything(iterate(beads(), settings(method="robust", iterations=3)))
    assert card.refusals > 0
    assert_same_result(found, reconstruct(beads(), settings("cpu", method="robust", iterations=3)))


@pytest.mark.parametrize("fields", [{"method": "robust"}, {"method": "classic"}, {"tile": 32}], ids=str)
def test_memory_may_run_out_at_any_point(card, fields, monkeypatch):
    """Each piece of work is cut short at each of its allocations in turn, before it is let through."""
    # Five frames can be judged, which for the classic method means a long robust fit on the side.
    frames = beads()[: 4 if fields.get("method") == "classic" else 5, 16:48, 8:56]
    options = settings(**{"method": "robust", "iterations": 2, **fields})
    expected, expected_pictures = look_at_everything(iterate(frames, options))
    backend_type = type(select_backend("cuda"))
    attempt, seen = backend_type.attempt, collections.Counter()

    def harassed(backend, work, shrink=lambda: False):
        code = getattr(work, "func", work).__code__
        seen[code] += 1
        if seen[code] > 3:  # enough for each reweighting; later iterations only repeat themselves
            return attempt(backend, work, shrink)
        failures = itertools.count(1)

        def fail_later():
            shrink()
            card.fail_allocation(next(failures))
            return True

        card.fail_allocation(0)
        try:
            return attempt(backend, work, fail_later)
        finally:
            card.should_fail = lambda size: False

    monkeypatch.setattr(backend_type, "attempt", harassed)
    found, pictures = look_at_everything(iterate(frames, options))
    assert card.refusals > 200
    assert_same_result(found, expected)
    for picture, reference in zip(pictures[1:], expected_pictures[1:], strict=True):
        assert_close(picture, reference, tolerance=0.02)


def test_a_card_with_no_room_for_one_frame_says_so_and_is_left_empty(card):
    card.limit_memory(4 * SPECTRUM_BYTES)
    with pytest.raises(DeviceError, match=r"too little free memory for even one frame.*crop.*cpu"):
        reconstruct(beads(), settings())
    gc.collect()  # the traceback
    assert card.held() == 0


@pytest.mark.parametrize(
    "error",
    [
        CuFFTError("CUFFT_ALLOC_FAILED"),
        CuFFTError("CUFFT_INTERNAL_ERROR"),
        CUDARuntimeError("cudaErrorMemoryAllocation: out of memory"),
        RuntimeError("CUDA_ERROR_OUT_OF_MEMORY: out of memory"),
    ],
    ids=str,
)
def test_the_libraries_own_memory_errors_shrink_the_batch(stand_in, error):
    make_plan, sizes = stand_in.fft.get_fft_plan, []

    def small_plans_only(array, *arguments):
        sizes.append(len(array) if array.ndim == 3 else 1)
        if sizes[-1] > 8:
            raise type(error)(*error.args)
        return make_plan(array, *arguments)

    stand_in.fft.get_fft_plan = small_plans_only
    assert_same_result(reconstruct(beads(), settings()), reconstruct(beads(), settings("cpu")))
    loading, solving = [20, 20, FRAMES // 2], [FRAMES, FRAMES // 2]  # 20 frames are fitted
    assert [size for size in sizes if size > 8] == loading + solving


@pytest.mark.parametrize(
    "error",
    [
        CUDARuntimeError("cudaErrorIllegalAddress:\nan illegal memory access was encountered"),
        CuFFTError("CUFFT_INTERNAL_ERROR"),
        CompileException("catastrophic error"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_a_card_that_fails_mid_run_gives_one_clear_line(stand_in, error):
    steps = iterate(beads(), settings())
    next(steps)

    def fail(*arguments, **keywords):
        raise type(error)(*error.args)

    stand_in.cupy.multiply = fail
    if isinstance(error, CUDARuntimeError):  # from which a card does not recover
        stand_in.cards[0].fault = lambda: type(error)(*error.args)
    with pytest.raises(
        DeviceError, match=rf"^GPU 0 \(Stand-in\) failed \({str(error)[:18]}.*cpu\.$"
    ) as caught:
        next(steps)
    assert not isinstance(caught.value, RuntimeError)  # which napari's workers swallow
