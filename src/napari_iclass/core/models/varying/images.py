"""From a state of the local fit to images at the output shape."""

import math
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import half_shape, overlap
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.models.varying.local_psfs import LocalPsfs
from napari_iclass.core.models.varying.model import NodeModel
from napari_iclass.core.models.varying.search import VaryingState
from napari_iclass.core.models.varying.solver import Estimate
from napari_iclass.core.models.varying.unmixing import LENIENT, Unmixer, lit_nodes, sample_weight
from napari_iclass.core.solve.held_out import Agreement, HeldOutCheck
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device, on_device_alongside

UNMIXING_STEPS = 3  # more add under 0.005 to a score
MIN_COVERAGE = 1e-4
PSF_EXTENT = 1.3  # reaches; the support has fallen to 6% there


@dataclass(frozen=True, eq=False)
class VaryingImages:
    """On the host and at the output shape. Powers are sums over whitened, corrected frames."""

    halves: tuple[np.ndarray, np.ndarray]  # powers of the earlier and the later half of all frames
    fitted: np.ndarray  # the power of the frames that may be fitted
    held_out: np.ndarray  # that of the others, only filtered, so that nothing of `fitted` is printed on it
    agreement: Agreement  # between these two
    class_image: np.ndarray  # the frames' standard deviation with only the phase corrected, in counts
    local_psfs: LocalPsfs


def finish_varying(
    matrix: ReflectionMatrix, state: VaryingState, progress: Progress = ignore_progress
) -> VaryingImages:
    """The images of the best grid so far. The fit can go on afterwards."""
    frames, estimate = WhitenedFrames(matrix), state.best.estimate
    powers = _powers(frames, estimate, progress)
    unwhitened = powers["unwhitened"]
    return VaryingImages(
        (powers["first"], powers["second"]),
        powers["fitted"],
        powers["held out"],
        _agreement(matrix, powers["fitted"], powers["held out"]),
        np.sqrt(divide(unwhitened, unwhitened.mean())) * np.float32(matrix.contrast),
        _local_psfs(frames, estimate),
    )


@on_device
def _powers(frames: WhitenedFrames, estimate: Estimate, progress: Progress) -> dict[str, np.ndarray]:
    backend, spectra, xp = frames.backend, frames.spectra, frames.backend.xp
    model = NodeModel(backend, estimate.grid)
    unmixer = Unmixer(model, estimate.otfs, frames.signal(estimate.grid.window))
    weight = sample_weight(backend, estimate.power, LENIENT)
    lit = lit_nodes(model.energies(weight * weight * estimate.power))
    amplitude = backend.to_device(frames.amplitude(frames.shape))
    # The darkening towards the edge is the filter's own, and must not pass for agreement.
    flat_field = 1 / xp.sqrt(xp.maximum(unmixer.coverage(), MIN_COVERAGE))
    names = "first", "second", "fitted", "held out", "unwhitened"
    powers = {name: xp.zeros(spectra.shape, "float32") for name in names}

    def power(spectrum: DeviceArray) -> DeviceArray:
        padded = xp.zeros(half_shape(spectra.shape), "complex64")
        for old, new in overlap(frames.shape, spectra.shape):
            padded[new] = spectrum[old]
        return xp.square(backend.irfft2(padded, spectra.shape))

    for batch, whitened in frames.batches(range(spectra.count)):
        progress("Forming the images", batch.start, spectra.count)
        corrected = filtered = unmixer.filtered(whitened)
        for _ in range(UNMIXING_STEPS):
            corrected = unmixer.improved(whitened, corrected * weight, lit)
        for index, position in enumerate(range(batch.start, batch.stop)):
            spectrum = backend.rfft2(corrected[index])
            image = power(spectrum)
            powers["first" if position < spectra.count // 2 else "second"] += image
            powers["unwhitened"] += power(spectrum * amplitude)
            if position < spectra.fitted:
                powers["fitted"] += image
            else:
                powers["held out"] += power(backend.rfft2(filtered[index] * flat_field))
    return {name: backend.to_host(image) for name, image in powers.items()}


def _agreement(matrix: ReflectionMatrix, fitted: np.ndarray, held_out: np.ndarray) -> Agreement:
    spectra, gain = matrix.spectra, matrix.whitening.gain.astype(np.complex64)
    check = HeldOutCheck(CpuBackend(), matrix.shape, matrix.shape, matrix.whitening.band)
    parts = range(spectra.fitted), range(spectra.fitted, spectra.count)
    uncorrected = check.measure(*(matrix.variance(gain, part) for part in parts))[0]
    return Agreement(*check.measure(fitted, held_out), uncorrected)


@on_device_alongside
def _local_psfs(frames: WhitenedFrames, estimate: Estimate) -> LocalPsfs:
    backend, grid, cpu = frames.backend, estimate.grid, CpuBackend()
    whitened, power = estimate.psfs(backend), backend.to_host(estimate.power)
    psfs = cpu.irfft2(cpu.rfft2(whitened) * frames.amplitude(grid.window), grid.window)
    zoom_y, zoom_x = (side / working for side, working in zip(frames.spectra.shape, grid.shape, strict=True))
    down, across = (
        _resampling(side, zoom, PSF_EXTENT * grid.reach)
        for side, zoom in zip(grid.window, (zoom_y, zoom_x), strict=True)
    )
    psfs = down @ psfs @ across.T
    light = np.reshape(NodeModel(cpu, grid).energies(sample_weight(cpu, power) ** 2 * power), grid.counts)
    return LocalPsfs(
        grid.rows * zoom_y,
        grid.columns * zoom_x,
        divide(psfs, psfs.max()),
        (divide(light, light.max())).astype(np.float32),
    )


def _resampling(length: int, zoom: float, extent: float) -> np.ndarray:
    """The matrix from working pixels that wrap around 0 to output pixels from -extent to extent."""
    half = math.floor(min(extent, (length - 1) // 2) * zoom)
    places = np.arange(-half, half + 1)[:, None] / zoom
    return np.sinc(places - np.fft.fftfreq(length, 1 / length)).astype(np.float32)
