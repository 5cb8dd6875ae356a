"""A card's memory goes back to the system with the result."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from napari_iclass import iterate, reconstruct
from tests.backends.scenes import (
    FRAMES,
    SHAPE,
    SPECTRUM_BYTES,
    assert_close,
    beads,
    look_at_everything,
    settings,
)


@pytest.fixture
def no_garbage_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("no_garbage_collector")
@pytest.mark.parametrize("ending", ["close", "drop"])
@pytest.mark.parametrize("fields", [{"method": "robust"}, {"method": "classic"}, {"tile": 48}], ids=str)
def test_the_pool_and_the_plans_go_with_the_result(card, fields, ending):
    with ThreadPoolExecutor(1) as worker:  # its plans must go too, though it lives on
        result, pictures = worker.submit(look_at_everything, iterate(beads(), settings(**fields))).result()
        worker.submit(int).result()  # by now it has let go of the first job
        result.image(0.2)
        assert card.held() > 0
        if ending == "close":
            result.close()
            assert_close(result.image(0.1, "image"), pictures[-2])
        else:
            del result
        assert card.held() == 0


@pytest.mark.usefixtures("no_garbage_collector")
def test_an_abandoned_run_leaves_nothing_on_the_card(card):
    steps = iterate(beads(), settings())
    step = next(steps)
    step.preview()
    del steps
    assert card.held() >= FRAMES * SPECTRUM_BYTES  # a step can still make pictures
    del step
    assert card.held() == 0


def test_a_result_in_a_reference_cycle_is_freed_by_the_collector(card):
    cycle = [reconstruct(beads(), settings(iterations=2))]
    cycle[0].image()
    cycle.append(cycle)
    del cycle
    gc.collect()
    assert card.held() == 0


def test_the_cache_goes_when_the_iterations_end(card):
    steps = iterate(beads(), settings(iterations=2))
    step = next(steps)
    during = card.held()
    assert len(list(steps)) == 1
    assert FRAMES * SPECTRUM_BYTES < card.held() < during - 2 * FRAMES * SPECTRUM_BYTES  # the plans go too
    assert np.isfinite(step.preview().image).all()


def test_closing_one_result_leaves_another_working(card):
    first, second = (reconstruct(beads(), settings(iterations=2)) for _ in range(2))
    before = second.image(0.1, "frames")
    first.close()
    card.reset()
    assert_close(second.image(0.1, "frames"), before)
    assert card.batches(SHAPE) == []
