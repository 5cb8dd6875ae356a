"""Time this machine's CPU and GPUs and compare their images, in a report to pass on."""

import argparse
from functools import partial

from napari_iclass.commands import info
from napari_iclass.commands.support.terminal import ProgressBar, say
from napari_iclass.errors import DeviceError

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
    from napari_iclass.backends.devices import gpus, select_backend
    from napari_iclass.commands.support.timing import report_agreement, report_device, timed_run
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
    others = [] if arguments.device else [name for name, gpu in gpus() if not isinstance(gpu, str)]
    for device in [settings.device, *others]:
        try:
            found = report_device(simulation, settings.replace(device=device))
        except DeviceError as error:
            say(f"  failed: {error}")  # in the report, where it will be passed on
            failed = True
            continue
        if found.device.startswith("CPU"):
            on_cpu = found
        else:
            on_cpu = on_cpu or timed_run(simulation.frames, Settings(device="cpu"))
            failed |= not report_agreement(found, on_cpu)
    return int(failed)


def _whole_number(allowed: range, text: str) -> int:
    if not (text.isdecimal() and int(text) in allowed):
        raise argparse.ArgumentTypeError(f"give a whole number from {allowed[0]} to {allowed[-1]}")
    return int(text)
