import numpy as np
import pytest

from napari_iclass.core.grid import divide


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("denominator", [4, 4.0, np.float64(4), np.full(2, 4, np.float32)], ids=repr)
def test_dividing_keeps_single_precision(dtype, denominator):
    quotient = divide(np.array([0, 2], dtype), denominator)
    assert (quotient.tolist(), quotient.dtype) == ([0, 0.5], dtype)


def test_nothing_over_nothing_is_nothing():
    assert divide(0.0, 0.0) == 0
    assert not divide(np.zeros(3, np.float32), np.zeros(3, np.float32)).any()
