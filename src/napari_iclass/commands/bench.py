"""Time this machine's CPU and GPUs and compare their images, in a report to pass on."""

import argparse
from functools import partial
from typing import TYPE_CHECKING

from napari_iclass.commands import info
from napari_iclass.commands.support.terminal import ProgressBar, say
from napari_iclass.errors import DeviceError

if TYPE_CHECKING:
    from napari_iclass.commands.support.timing import TimedRun
    from napari_iclass.core.settings import Settings
    from napari_iclass.simulation import Simulation

# Rounding alone left under 1e-4 on a simulated card, but it can also end a fit an iteration earlier.
SAME_IMAGE = 0.02  # rms difference, as a share of the image's
SHAKE = 1.0  # pixels, so that the frames are aligned too


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for name, default, allowed, text in (
        ("--frames", 150, range(2, 100_001), "Frames in the simulated stack"),
        ("--size", 700, range(16, 16_385), "Pixels along the side of a frame"),
        ("--iterations", 12, range(1, 1001), "Iterations to time for each method"),
    ):
        kind, text = partial(_whole_number, allowed), f"{text} (default: {default})."
        parser.add_argument(name, type=kind, default=default, metavar="N", help=text)
    parser.add_argument("--device", help="Time only cpu, cuda or cuda:N (default: every usable device).")


def run(arguments: argparse.Namespace) -> int:
    from napari_iclass.backends.devices import cards, select_backend
    from napari_iclass.commands.support.timing import timed_run
    from napari_iclass.core.settings import Settings
    from napari_iclass.simulation import Scene, simulate

    settings = Settings(iterations=arguments.iterations, device=arguments.device or "cpu")
    scene = Scene(frames=arguments.frames, shape=(arguments.size,) * 2, photons=5000, shake=SHAKE)
    select_backend(settings.device)  # an unusable one is refused before the wait
    info.run(arguments)
    with ProgressBar() as bar:
        simulation = simulate(scene, on_frame=lambda index: bar("Simulating", index + 1, scene.frames))
    say("")
    say(f"{scene.frames} simulated frames of shaking beads, {arguments.size}×{arguments.size} pixels")

    failed, on_cpu = False, None
    others = [] if arguments.device else [name for name, card in cards() if not isinstance(card, str)]
    for device in [settings.device, *others]:
        try:
            found = _time_device(simulation, settings.replace(device=device))
        except DeviceError as error:
            say(f"  failed: {error}")  # in the report, where it will be passed on
            failed = True
            continue
        if found.device.startswith("CPU"):
            on_cpu = found
        else:
            on_cpu = on_cpu or timed_run(simulation.frames, Settings(device="cpu"))
            failed |= not _compare(found, on_cpu)
    return int(failed)


def _whole_number(allowed: range, text: str) -> int:
    if not (text.isdecimal() and int(text) in allowed):
        raise argparse.ArgumentTypeError(f"give a whole number from {allowed[0]} to {allowed[-1]}")
    return int(text)


def _time_device(simulation: "Simulation", settings: "Settings") -> "TimedRun":
    from napari_iclass.backends.cuda import CudaBackend
    from napari_iclass.backends.devices import select_backend
    from napari_iclass.commands.support import timing
    from napari_iclass.core.settings import Settings
    from napari_iclass.core.similarity import score

    def row(name: str, seconds: float, remark: str = "") -> None:
        say(f"  {name:29}{timing.format_seconds(seconds):>9}{remark}")

    def against_floor(name: str, seconds: float, remark: str = "") -> None:
        row(name, seconds, f"{seconds / floor:8.2f}× the floor{remark}")

    frames, defaults = simulation.frames, Settings(device=settings.device)
    backend = select_backend(settings.device)
    say("")
    if isinstance(backend, CudaBackend):
        say(f"{backend.description}, driver for CUDA {backend.driver_version}")
        row("first run", sum(timing.timed_run(frames, defaults).stages.values()), "  (with any compiling)")
    else:
        say(backend.description)
    floor = timing.floor_seconds(backend, len(frames), frames.shape[1:])
    backend.release()
    row("FFT floor", floor, "  (two real FFTs for each frame)")
    for method in ("classic", "robust"):
        seconds = timing.iteration_seconds(frames, settings.replace(method=method))
        against_floor(f"{method} iteration", seconds)
    found = timing.timed_run(frames, defaults)
    against_floor("finished image", sum(found.stages.values()), " (default settings)")
    for stage, seconds in found.stages.items():
        row(f"  {stage.lower()}", seconds)
    say(f"  {found.iterations} iterations, {found.verdict}, score {score(found.image, simulation.truth):.3f}")
    return found


def _compare(found: "TimedRun", on_cpu: "TimedRun") -> bool:
    import numpy as np

    difference = np.linalg.norm(found.image - on_cpu.image) / np.linalg.norm(on_cpu.image)
    agree = bool(difference <= SAME_IMAGE) and found.verdict == on_cpu.verdict
    say(
        f"  {'agrees' if agree else 'DISAGREES'} with the CPU ({on_cpu.iterations} iterations, "
        f"{on_cpu.verdict}): the images differ by {difference:.3%}"
    )
    return agree
