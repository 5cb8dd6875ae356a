import pickle

import numpy as np

from napari_iclass import reconstruct, restore
from tests.backends.scenes import assert_close
from tests.film_scenes import MOVING, swimmers

SMALL = {"frames": 6, "shape": (64, 72), "halo": 7}


def test_a_card_gives_the_cpus_film(card):
    frames = swimmers(**SMALL).frames
    found, expected = (reconstruct(frames, MOVING.replace(device=device)) for device in ("cuda", "cpu"))
    assert found.verdict.cause == expected.verdict.cause
    for quick in (False, True):
        assert_close(*(each.film_frame(2, quick=quick) for each in (found, expected)), tolerance=0.03)
    assert_close(*(np.asarray(restore(frames, expected.psf, device=device)) for device in ("cuda", "cpu")))


def test_a_cards_film_travels_to_a_worker(card):
    frames = swimmers(**SMALL).frames
    result = reconstruct(frames, MOVING.replace(device="cuda"))
    for film in (result.film, restore(frames, result, device="cuda")):
        here = np.asarray(film[2])
        assert_close(np.asarray(pickle.loads(pickle.dumps(film))[2]), here)


def test_it_stays_in_single_precision(stand_in):
    result = reconstruct(swimmers(**SMALL).frames, MOVING.replace(device="cuda"))
    result.film_frame(0, 0.5, quick=True)
    assert stand_in.launches
    assert not stand_in.double_precision
