"""From a state of the local fit to its images and its verdict."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.threads import Progress
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.imaging.psf import GRAIN, resolution_pixels
from napari_iclass.core.imaging.restoration import SCALES, Restoration
from napari_iclass.core.imaging.reweighting import Dehazer, inverse_mtf, with_rms, without_grain
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.resolution import ring_correlation
from napari_iclass.core.models.varying.checks import LocalEvidence, judge_local, local_focus, mean_explained
from napari_iclass.core.models.varying.images import finish_varying
from napari_iclass.core.models.varying.local_psfs import LocalPsfs
from napari_iclass.core.models.varying.search import VaryingState
from napari_iclass.core.rings import Rings
from napari_iclass.core.solve.fit import Record
from napari_iclass.core.solve.matrix import ReflectionMatrix


def local_solution(
    matrix: ReflectionMatrix,
    ordinary: Solution,
    state: VaryingState,
    history: Sequence[Record],
    progress: Progress,
) -> Solution:
    """The correction, MTF and PSF stay those of `ordinary`, the best for the whole field at once."""
    cpu, rings, images = CpuBackend(), Rings(matrix.shape), finish_varying(matrix.fitted, state, progress)
    local, (balanced, grain) = images.local_psfs, without_grain(*images.halves, rings)
    balanced = with_rms(balanced, matrix.contrast)
    dehazer = Dehazer.of_image(cpu, balanced, matrix.mtf, "balanced")
    sigma = dehazer.auto_sigma()
    start = with_rms(dehazer.image(sigma), 1)
    predicted = local.scattered(start)

    steps = itertools.count(1)
    stand_in, psf = _with_one_psf(matrix, local, start, predicted)
    restoration = Restoration(
        cpu, stand_in, rings, lambda: progress("Restoring", next(steps), len(SCALES) + 3)
    )
    restored = cpu.rfft2(restoration.restore(start, psf, grain)[0]) / inverse_mtf(matrix.mtf, sigma)

    focus, explained = (
        local_focus(matrix, state.best.estimate, rings),
        mean_explained(matrix, predicted, rings),
    )
    evidence = LocalEvidence(matrix, ordinary.correction, images.agreement, state.converged, focus, explained)
    verdict = judge_local(evidence, local)
    return replace(
        ordinary,
        class_image=with_rms(images.class_image, matrix.contrast),
        balanced=balanced,
        restored=cpu.irfft2(restored, matrix.shape) * np.float32(matrix.spectra.scale),
        auto_sigma={"restored": sigma, "balanced": sigma},
        history=tuple(history),
        verdict=verdict,
        agreement_map=focus.picture(matrix.shape),
        resolution=ring_correlation(*images.halves, matrix.whitening.band) if verdict.reliable else None,
        model_data=local,
    )


def _with_one_psf(
    matrix: ReflectionMatrix, local: LocalPsfs, start: np.ndarray, predicted: np.ndarray
) -> tuple[ReflectionMatrix, np.ndarray]:
    """The field with the mean frame that one PSF would have given, and that PSF, for `Restoration`.

    Only what `start` fails to explain of the real mean is corrected locally, since that adds haze.
    """
    cpu, mean, whitening = CpuBackend(), matrix.spectra.mean, matrix.whitening

    def finer(image: np.ndarray, width: float) -> np.ndarray:
        return image - ndimage.gaussian_filter(image, width)

    real, model = (finer(image, GRAIN * resolution_pixels(whitening)) for image in (mean, predicted))
    scale = float(divide(np.vdot(real, model), np.vdot(model, model)))
    unexplained = local.corrected(finer(mean - scale * predicted, whitening.halo))
    psf = local.after_correction(matrix.shape)
    blurred = cpu.irfft2(cpu.rfft2(start) * cpu.rfft2(psf), matrix.shape)
    stand_in = copy.copy(matrix)
    stand_in.spectra = replace(matrix.spectra, mean=scale * blurred + unexplained)
    return stand_in, divide(psf, np.abs(psf).sum())
