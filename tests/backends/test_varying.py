"""The local fit on a card."""

import itertools

from napari_iclass import Settings, reconstruct
from napari_iclass.core.models.varying.search import GridSearch
from tests.backends.scenes import assert_close
from tests.scenes import recorded


def search(device):
    result = reconstruct(recorded(frames=30, shape=(64, 64)).frames, Settings(device=device, iterations=8))
    matrix = result._field.whole
    return matrix.sweeps, GridSearch(matrix).run(result.solutions[0].correction)


def third_power(sweeps, states):
    return sweeps.to_host(list(itertools.islice(states, 2))[-1].current.estimate.power)


def test_an_iteration_moves_images_and_no_stack(card):
    _, states = search("cuda")
    next(states)
    card.reset()
    frames = next(states).frames
    moved = [shape for shape, _ in card.uploads + card.downloads]
    assert 0 < len(moved) < frames / 2
    assert max(map(len, moved)) == 2


def test_the_corrected_frames_leave_a_card_that_runs_out_of_memory(card):
    (sweeps, states), (cpu_sweeps, cpu_states) = search("cuda"), search("cpu")
    next(states), next(cpu_states)
    while sweeps.layout.cache:
        sweeps._shrink()
    card.reset()
    assert_close(third_power(sweeps, states), third_power(cpu_sweeps, cpu_states), tolerance=0.01)
    assert max(len(shape) for shape, _ in card.downloads) == 3
