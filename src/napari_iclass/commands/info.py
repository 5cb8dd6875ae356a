"""Show versions, memory and devices, and why any device is unusable."""

import argparse
from collections.abc import Iterator

from napari_iclass.commands.support.terminal import say
from napari_iclass.commands.support.window import QT_BINDINGS

PACKAGES = ("napari", "numpy", "scipy", "dask", "tifffile")
OPTIONAL_PACKAGES = ("ducc0", "distributed", *QT_BINDINGS, "cupy", "cupy-cuda12x", "cupy-cuda13x")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(arguments: argparse.Namespace) -> int:
    for name, text in _rows():
        say(f"{name:15}{text}")
    return 0


def _rows() -> Iterator[tuple[str, str]]:
    import platform
    from importlib.metadata import PackageNotFoundError, version

    import psutil

    from napari_iclass.backends.cpu import CpuBackend
    from napari_iclass.backends.devices import gpus
    from napari_iclass.backends.host_memory import format_bytes

    yield "napari-iclass", version("napari-iclass")
    yield "Python", f"{platform.python_version()} on {platform.platform()}"
    for name in PACKAGES + OPTIONAL_PACKAGES:  # by their metadata, since importing them is slow
        try:
            yield name, version(name)
        except PackageNotFoundError:
            if name in PACKAGES:
                yield name, "not installed"

    cpu, memory, usable = CpuBackend(), psutil.virtual_memory(), []
    advice = "" if cpu.fft.name == "ducc0" else ". For faster FFTs, run: pip install ducc0"
    yield "memory", f"{format_bytes(memory.available)} free of {format_bytes(memory.total)}"
    yield "cpu", cpu.description + advice
    for name, gpu in gpus():
        if isinstance(gpu, str):
            yield name, f"unusable: {gpu}"
        else:
            free, total = map(format_bytes, gpu.attempt(gpu.memory.free_and_total))
            yield name, f"{gpu.description}, {free} free of {total}"
            usable.append(name)
    yield "auto", f"uses {usable[0] if usable else 'cpu'}"
