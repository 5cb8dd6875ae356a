import pytest

from napari_iclass import Settings, iterate
from tests.backends.scenes import beads


def test_an_error_from_the_progress_of_restoration_is_not_taken_for_the_cards(card):
    def cancel(stage, done, total):
        if stage == "Restoring":
            raise RuntimeError("stop")

    with pytest.raises(RuntimeError, match=r"^stop$"):
        next(iterate(beads(), Settings(device="cuda"))).result(cancel)
