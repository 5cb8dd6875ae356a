"""`card` runs a test on the stand-in, and again on a real card (`pytest -m gpu`) if there is one."""

import gc
import importlib

import pytest

from napari_iclass.backends.devices import select_backend
from tests.backends.meter import Meter
from tests.backends.stand_in import StandIn


@pytest.fixture
def stand_in(monkeypatch):
    return StandIn().install(monkeypatch)


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def card(request, monkeypatch):
    if request.param == "stand-in":
        request.getfixturevalue("stand_in")
    else:
        if reason := select_backend("auto").note:
            pytest.skip(reason)
        gc.collect()  # whatever earlier tests left on the card
    meter = Meter(importlib.import_module("cupy"), importlib.import_module("cupyx.scipy.fft"), monkeypatch)
    yield meter
    meter.limit_memory(0)
