"""Leaving Python with the window still open."""

import os
import subprocess
import sys

SCRIPT = """
import atexit
import napari
from napari_iclass.plugin.widgets.main import dock_widget

viewer = napari.Viewer()
atexit.register(print, "Qt objects may go")
widget = dock_widget(viewer)
widget.controller.closed.connect(lambda: print("widget closed"))
"""


def test_the_widget_closes_before_qt_deletes_its_parts(tmp_path):
    environment = {**os.environ, "NAPARI_CONFIG": str(tmp_path / "settings.yaml")}
    ended = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, env=environment)
    assert ended.stdout.splitlines() == ["widget closed", "Qt objects may go"]
    assert ended.returncode == 0
