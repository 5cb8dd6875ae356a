"""The deconvolution, against the same problem as a dense bounded least-squares fit."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from napari_iclass.core.grid import cpu, radius
from napari_iclass.core.imaging.deconvolution import Deconvolution

FIELD, PADDED = (9, 8), (12, 12)


def as_matrix(transfer):
    points = np.eye(144).reshape(144, *PADDED)
    return np.fft.irfft2(np.fft.rfft2(points) * transfer, PADDED).reshape(144, 144).T


@pytest.mark.parametrize("guided", [False, True])
def test_it_minimises_what_it_says(guided):
    rng = np.random.default_rng(0)
    psf = np.roll(np.pad(rng.random((4, 4)) ** 3, (0, 8)), (-2, -2), (0, 1))
    otf, damping = np.fft.rfft2(psf / psf.sum()), 0.002 + 0.05 * radius(PADDED)
    blur = as_matrix(otf).reshape(*PADDED, 144)[: FIELD[0], : FIELD[1]].reshape(-1, 144)
    frame = blur @ rng.normal(0.1, 1, 144) + rng.normal(0, 0.02, len(blur))
    trust, lowest = (guided * each for each in (0.1 * rng.random(144), -0.2 * rng.random(144)))

    system = np.vstack([blur, as_matrix(np.sqrt(damping)), np.diag(np.sqrt(trust))])
    expected = lsq_linear(system, np.pad(frame, (0, 288)), bounds=(lowest, np.inf), method="bvls").x
    found = Deconvolution(cpu, otf, PADDED, damping, typical=0.05).solve(
        frame.reshape(FIELD), lowest.reshape(PADDED), trust.reshape(PADDED), shrinkage=0, steps=500
    )
    assert 10 < np.sum(expected == lowest) < 134
    np.testing.assert_allclose(found.ravel(), expected, atol=2e-3)
