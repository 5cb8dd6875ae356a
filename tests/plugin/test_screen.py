"""What the X screen itself shows. Qt's own screenshots redraw the canvas, and so hide a blank one."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(shutil.which("xvfb-run") is None, reason="it needs a screen of its own, from Xvfb")
def test_the_canvas_sharpens_in_view_and_is_never_blank(tmp_path):
    environment = {**os.environ, "NAPARI_CONFIG": str(tmp_path / "settings.yaml")}
    environment.pop("WAYLAND_DISPLAY", None)
    command = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24", sys.executable, "-m", "tests.plugin.watching"]
    ended = subprocess.run(
        command, capture_output=True, text=True, env=environment, cwd=Path(__file__).parents[2]
    )
    assert ended.returncode == 0, ended.stderr
    seen = json.loads(ended.stdout.splitlines()[-1])
    assert seen.pop("blank looks") == 0
    assert seen.pop("previews on screen") >= 4
    assert len(seen) == 5
    assert {case: match for case, match in seen.items() if not match > 0.9} == {}
