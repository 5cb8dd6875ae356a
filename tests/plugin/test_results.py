"""Several results of one stack: none is lost to a worse one, and the user can keep any."""

import numpy as np

from tests.plugin.driving import FRAMES
from tests.scenes import assert_close

OWN = {"beads", "beads I-CLASS", "beads phase mask"}
BOTH = {"beads", "beads I-CLASS", "beads #2 I-CLASS", "beads #2 phase mask"}
BESIDE = "beads #2 I-CLASS", ["raw frame", "phase mask", "result #1"]


def select(user, name):
    user.viewer.layers.selection.active = user.layer(name)
    user.settle()


def test_stopped_run_leaves_the_finished_result_until_it_has_ended_well(user, solver):
    user.add()
    first = user.run()
    user.set_sigma(0.2)
    user.stop_at(solver, 3)
    assert (user.front, user.small) == BESIDE
    assert_close(user.image(), first.image(0.2))
    assert user.result.iterations == 3
    assert "earlier result (beads) stays" in user.widget.result.rivals.value

    select(user, "beads I-CLASS")
    assert user.result is first
    user.reweight("frames")  # it has found its frames again
    assert not user.error
    select(user, "beads #2 I-CLASS")
    user.finish(user.widget.stop_button)
    assert (user.names, user.front) == (OWN, "beads I-CLASS")
    assert user.result.converged
    assert user.result is not first


def test_selecting_another_results_hidden_layer_keeps_it_selected(user):
    user.add()
    user.run()
    user.widget.result.keep.value = True
    user.run()
    select(user, "beads phase mask")
    assert (user.front, user.viewer.layers.selection.active.name) == ("beads I-CLASS", "beads phase mask")


def test_unreliable_result_does_not_replace_a_reliable_one(user):
    source = user.add()
    first = user.run()
    source.data = np.random.default_rng(0).poisson(100, FRAMES.shape)
    user.widget.settings.set("iterations", 20)
    for _ in range(2):
        assert user.run().reliable is False
        assert user.names == BOTH
        assert_close(user.viewer.layers["beads I-CLASS"].data, first.image())


def test_kept_result_stands_beside_the_next_with_its_own_sigma(user):
    user.add()
    first = user.run()
    user.widget.result.keep.value = True
    user.widget.settings.set("edge", "tukey")
    for _ in range(2):
        second = user.run()
        assert (user.front, user.small) == BESIDE
    assert user.widget.result.rivals.value == "With edge tukey."
    user.set_sigma(0.1)
    user.enlarge("result #1")
    assert user.front == "beads I-CLASS"
    assert user.widget.result.rivals.value == "With edge automatic."
    user.set_sigma(0.3)
    assert_close(user.image(), first.image(0.3))
    assert_close(user.image("beads #2"), second.image(0.1))
