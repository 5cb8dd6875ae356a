"""Opening napari from the command line, or saying why it cannot open."""

import importlib.util
import os
import signal
import subprocess
import sys
from typing import TYPE_CHECKING

from napari_iclass.commands.support.terminal import TERMINATING
from napari_iclass.errors import DeviceError

if TYPE_CHECKING:
    from napari_iclass.io.stack import Dataset, Stack

QT_BINDINGS = ("PyQt6", "PySide6", "PyQt5")
PROBE = "from qtpy.QtWidgets import QApplication; QApplication([])"
PROBE_SECONDS = 30


def has_display() -> bool:
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):  # napari cannot draw on these
        return False
    return sys.platform in ("win32", "darwin") or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def check_window(alternative: str) -> None:
    """Raise if napari cannot open. `alternative` is a command that needs no window."""
    otherwise = f"Without a window, use: {alternative}"
    if not has_display():
        raise DeviceError(f"There is no display to open napari on. {otherwise}")
    if not any(map(importlib.util.find_spec, QT_BINDINGS)):
        raise DeviceError(f'napari needs a Qt binding. Run: pip install "napari[pyqt6]". {otherwise}')
    if sys.platform == "linux" and (problem := _qt_problem()):
        raise DeviceError(
            f"Qt cannot open a window ({problem}). Check DISPLAY and Qt's system libraries. {otherwise}"
        )


def open_window(stack: "Stack | Dataset | None" = None, *, demo: bool = False) -> None:
    from napari_iclass.plugin.launch import launch

    for number in TERMINATING:  # Qt's loop would keep a handler in Python from running
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    launch(stack, demo=demo)


def _qt_problem() -> str | None:
    """Qt aborts the whole process if it cannot reach the display, so another process tries first."""
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", PROBE], capture_output=True, timeout=PROBE_SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        return "the display does not answer"
    lines = probe.stderr.decode(errors="replace").strip().splitlines() or ["no reason given"]
    return None if probe.returncode == 0 else lines[0 if probe.returncode < 0 else -1][:200].strip()
