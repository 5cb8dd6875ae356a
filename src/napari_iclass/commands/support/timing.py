"""Timing the solver, and the bare FFTs that no iteration over the whole spectrum can beat."""

import statistics
import time
import timeit
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from napari_iclass.backends.base import Backend, Shape
from napari_iclass.backends.cpu import thread_count
from napari_iclass.backends.cuda import CudaBackend
from napari_iclass.backends.devices import COMPILING, select_backend
from napari_iclass.backends.threads import in_threads
from napari_iclass.commands.support.terminal import say
from napari_iclass.core.grid import half_shape
from napari_iclass.core.settings import Settings
from napari_iclass.core.similarity import score
from napari_iclass.run import iterate
from napari_iclass.simulation import Simulation

# Rounding alone left under 1e-4 on a simulated GPU, but it can also end a fit an iteration earlier.
SAME_IMAGE = 0.02  # rms difference, as a share of the image's


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """The time that `work` takes once it has warmed up."""
    work()
    return statistics.median(timeit.repeat(work, repeat=repeats, number=1))


def floor_seconds(backend: Backend, count: int, shape: Shape, repeats: int = 5) -> float:
    """One real FFT and one inverse for each of `count` frames, in the backend's threads or batches."""
    transforms = _host_transforms if backend.xp is np else _gpu_transforms
    return backend.attempt(lambda: median_seconds(transforms(backend, count, shape), repeats))


def iteration_seconds(frames: Any, settings: Settings) -> float:
    """The median of `settings.iterations`, without the first, which loads, or any on a subset of frames."""
    durations: dict[int, list[float]] = {}
    steps = iterate(frames, settings.replace(tolerance=0, iterations=settings.iterations + 1))
    next(steps)
    start = time.perf_counter()
    for step in steps:  # each ends by reading a number from the device, and so waits for it
        durations.setdefault(step.frames, []).append(time.perf_counter() - start)
        start = time.perf_counter()
    return statistics.median(durations[max(durations)])


class TimedRun(NamedTuple):
    stages: dict[str, float]  # seconds, in the order in which they began
    device: str
    iterations: int
    image: np.ndarray
    verdict: str


def timed_run(frames: Any, settings: Settings) -> TimedRun:
    """From the frames to the finished image. Work between two stages counts towards the later one."""
    stages: dict[str, float] = {}
    last = time.perf_counter()

    def reached(stage: str, done: int = 1, total: int = 1) -> None:
        nonlocal last
        stage, now = "Setting up" if stage == COMPILING else stage, time.perf_counter()
        stages[stage], last = stages.get(stage, 0) + now - last, now

    for step in iterate(frames, settings, progress=reached):  # noqa: B007
        reached("Iterating")
    result = step.result()
    image = result.image()
    reached("Finishing")
    verdict = {True: "reliable", False: "unreliable", None: "not judged"}[result.reliable]
    return TimedRun(stages, result.device, result.iterations, image, verdict)


def report_device(simulation: Simulation, settings: Settings) -> TimedRun:
    def row(name: str, seconds: float, remark: str = "") -> None:
        say(f"  {name:29}{format_seconds(seconds):>9}{remark}")

    def against_floor(name: str, seconds: float, remark: str = "") -> None:
        row(name, seconds, f"{seconds / floor:8.2f}× the floor{remark}")

    frames, defaults = simulation.frames, Settings(device=settings.device)
    backend = select_backend(settings.device)
    say("")
    if isinstance(backend, CudaBackend):
        say(f"{backend.description}, driver for CUDA {backend.driver_version}")
        row("first run", sum(timed_run(frames, defaults).stages.values()), "  (with any compiling)")
    else:
        say(backend.description)
    floor = floor_seconds(backend, len(frames), frames.shape[1:])
    backend.release()
    row("FFT floor", floor, "  (two real FFTs for each frame)")
    for method in ("classic", "robust"):
        seconds = iteration_seconds(frames, settings.replace(method=method))
        against_floor(f"{method} iteration", seconds)
    found = timed_run(frames, defaults)
    against_floor("finished image", sum(found.stages.values()), " (default settings)")
    for stage, seconds in found.stages.items():
        row(f"  {stage.lower()}", seconds)
    say(f"  {found.iterations} iterations, {found.verdict}, score {score(found.image, simulation.truth):.3f}")
    return found


def report_agreement(found: TimedRun, on_cpu: TimedRun) -> bool:
    difference = np.linalg.norm(found.image - on_cpu.image) / np.linalg.norm(on_cpu.image)
    agree = bool(difference <= SAME_IMAGE) and found.verdict == on_cpu.verdict
    say(
        f"  {'agrees' if agree else 'DISAGREES'} with the CPU ({on_cpu.iterations} iterations, "
        f"{on_cpu.verdict}): the images differ by {difference:.3%}"
    )
    return agree


def format_seconds(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.{0 if seconds >= 0.1 else 2}f} ms"


def _host_transforms(backend: Backend, count: int, shape: Shape) -> Callable[[], object]:
    def thread(positions: Iterator[int]) -> None:
        frame, spectrum = np.zeros(shape, np.float32), np.zeros(half_shape(shape), np.complex64)
        for _ in positions:
            backend.fft.conjugate_forward_into(frame, spectrum)
            backend.fft.unnormalised_inverse_into(spectrum, frame)

    return lambda: in_threads(thread, range(count), thread_count(shape))


def _gpu_transforms(backend: Backend, count: int, shape: Shape) -> Callable[[], object]:
    batch = backend.layout(count, shape, shape, host_cache=False).batch
    frames = backend.xp.zeros((batch, *shape), "float32")

    def work() -> float:
        for first in range(0, count, batch):
            last = backend.fft.unnormalised_inverse(backend.fft.forward(frames[: count - first]), shape)
        return float(last[0, 0, 0])  # waits for the GPU

    return work
