"""The benchmark's baseline is the paper's equation, and does the iteration that we do."""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks import baseline


def test_padded_it_is_the_papers_sum_written_out():
    paper = baseline.PaperIteration(np.random.default_rng(0).random((4, 3, 5), np.float32), padded=True)
    matrix = paper.matrix.astype(complex)
    reflection = matrix @ matrix.conj().T
    diagonals = np.array([[np.trace(reflection, j - i) for j in range(15)] for i in range(15)])
    z = np.sum(diagonals * reflection.conj(), axis=1)
    paper.advance()
    np.testing.assert_allclose(paper.matrix, matrix * (z / abs(z))[:, None], atol=1e-5 * abs(matrix).max())


@pytest.mark.parametrize("library", ["installed", "scipy"])
@pytest.mark.parametrize(("shape", "padded"), [((48, 56), False), ((45, 41), True)])
def test_it_agrees_with_the_classic_method(shape, padded, library, monkeypatch):
    if library == "scipy":
        monkeypatch.setattr(baseline, "ducc0", None)
    assert baseline.difference(baseline.band_limited_beads(shape), 5, padded) < baseline.MAX_DIFFERENCE


def test_the_check_notices_a_baseline_that_does_nothing(monkeypatch):
    monkeypatch.setattr(baseline.PaperIteration, "advance", lambda self: None)
    assert baseline.difference(baseline.band_limited_beads(), 5) > 50 * baseline.MAX_DIFFERENCE


@pytest.mark.skipif(sys.platform == "win32", reason="It needs the resource module.")
def test_the_script_prints_both_rows():
    command = [sys.executable, baseline.__file__, "--frames=4", "--size=32", "--iterations=1"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert output.count("per iteration") == output.count("at peak") == 2
