"""From the state of a fit to its images and its verdict."""

from collections.abc import Sequence

import numpy as np

from napari_iclass.core.centring import centred
from napari_iclass.core.fit import Record, State
from napari_iclass.core.parallel import Progress
from napari_iclass.core.patch import Box, Patch
from napari_iclass.core.problem import Problem
from napari_iclass.core.reweighting import Dehazer, Reweighting, frames_sigma, with_rms, without_grain
from napari_iclass.core.side_fit import judge_classic
from napari_iclass.core.verdict import judge

MIN_FRAMES_TO_SPLIT = 4


def finish(problem: Problem, box: Box, state: State, history: Sequence[Record], progress: Progress) -> Patch:
    backend, sweeps, shape = problem.backend, problem.sweeps, problem.shape

    def centred_correction() -> np.ndarray:
        amplitude = backend.to_device(problem.psf_amplitude)
        return backend.to_host(centred(backend, state.iterate.correction, amplitude, problem.working, shape))

    correction = sweeps.attempt(centred_correction)
    if problem.settings.method == "classic":
        verdict = judge_classic(problem, correction, progress)
    else:
        verdict = judge(problem.spectra, problem.whitening, state.agreement, state.settled)

    stage = "Forming the images"
    progress(stage, 0, 3)
    confocal = problem.confocal(np.ones_like(correction))
    progress(stage, 1, 3)
    class_image = problem.confocal(correction)
    progress(stage, 2, 3)
    balanced = _balanced(problem, correction)

    def best_sigma(image: np.ndarray, kind: Reweighting) -> float:
        return sweeps.attempt(lambda: Dehazer.of_image(backend, image, problem.mtf, kind).auto_sigma())

    auto_sigma: dict[Reweighting, float] = {
        "balanced": best_sigma(balanced, "balanced"),
        "image": best_sigma(class_image, "image"),
        "frames": frames_sigma(problem.spectra.power, problem.whitening.noise),
    }
    progress(stage, 3, 3)
    images = confocal, class_image, balanced
    return Patch(box, *images, correction, problem.mtf, auto_sigma, tuple(history), verdict, state.converged)


def _balanced(problem: Problem, correction: np.ndarray) -> np.ndarray:
    """The confocal image of Wiener-deconvolved frames, less its speckle grain."""
    count, gain = problem.spectra.count, correction * problem.whitening.gain
    first, second = (problem.variance(gain, half) for half in (range(count // 2), range(count // 2, count)))
    image = without_grain(first, second) if count >= MIN_FRAMES_TO_SPLIT else np.sqrt(first + second)
    return with_rms(image, problem.contrast)
