"""Uses a real window while another thread reads the X screen, and prints what it saw, for `test_screen`."""

import json
import os
import threading
import time

import numpy as np
from napari.qt import get_qapp
from PIL import Image, ImageGrab
from qtpy.QtCore import QEventLoop, QPoint, QTimer

from napari_iclass.plugin import launch, run
from napari_iclass.plugin.widgets.main import dock_widget
from tests.plugin.conftest import Solver
from tests.plugin.driving import FRAMES, User
from tests.scenes import TWO_PLANES, recorded

SIDE = 32


class Waiter:
    def wait(self, milliseconds):
        loop = QEventLoop()
        QTimer.singleShot(milliseconds, loop.quit)
        loop.exec()


class Screen(threading.Thread):
    def __init__(self, viewer):
        super().__init__(daemon=True)
        canvas = viewer.window._qt_viewer.canvas.native
        middle = canvas.mapToGlobal(QPoint(canvas.width() // 2, canvas.height() // 2))
        reach = round(0.95 * min(viewer.canvas.size) / 2)  # the stack's field, as napari fits it
        self.box, self.looks = (
            (middle.x() - reach, middle.y() - reach, middle.x() + reach, middle.y() + reach),
            [],
        )

    def run(self):
        while True:
            self.looks.append(shrunk(ImageGrab.grab(self.box, xdisplay=os.environ["DISPLAY"]).convert("F")))
            time.sleep(0.02)


def shrunk(picture):
    return np.asarray(picture.resize((SIDE, SIDE), Image.Resampling.BOX))


def as_shown(layer):
    grey = np.interp(layer.data, layer.contrast_limits, (0, 255))
    return shrunk(Image.fromarray(np.float32(grey @ (0.299, 0.587, 0.114) if layer.rgb else grey)))


def match(look, picture):
    return float(np.corrcoef(look.ravel(), picture.ravel())[0, 1]) if look.std() > 1 else 0.0


def main():
    run.iterate = solver = Solver(run.iterate)
    run.LONGEST_LAG = 60  # so that a busy machine leaves no preview out
    viewer, waiter, seen = launch.open_viewer(), Waiter(), {}
    user = User(viewer, dock_widget(viewer), waiter)

    def look(case, name):
        """It does nothing that would redraw the canvas."""
        wanted, deadline = as_shown(user.layer(name)), time.monotonic() + 10
        while (not screen.looks or match(screen.looks[-1], wanted) < 0.9) and time.monotonic() < deadline:
            waiter.wait(20)
        seen[case] = match(screen.looks[-1], wanted)

    user.add()
    waiter.wait(300)
    viewer.reset_view()
    screen = Screen(viewer)
    screen.start()
    user.wait(lambda: screen.looks and screen.looks[-1].std() > 1)
    first, previews = len(screen.looks), []

    def note_preview(event):
        if event.type == "data" and event.sources[0].name == "beads I-CLASS":
            previews.append(event.sources[0].data)

    viewer.layers.events.connect(note_preview)
    user.run()
    look("first run", "beads I-CLASS")
    previews = [shrunk(Image.fromarray(each)) for each in previews]
    matches = np.array([[match(each, preview) for preview in previews] for each in screen.looks[first:]])
    seen["previews on screen"] = len({int(each.argmax()) for each in matches if each.max() > 0.9})

    run.LONGEST_LAG = 0
    user.stop_at(solver, 3)
    solver.hold_after = None
    look("run, run, stop", "beads #2 I-CLASS")

    stack = user.add(recorded(**TWO_PLANES).frames, "deep")
    stack.scale = 1, *np.divide(FRAMES.shape[1:], stack.data.shape[1:])
    user.run()
    look("second stack", "deep I-CLASS")
    user.finish(user.widget.result.remedy)
    look("remedy for a deep sample", "deep depth colours")
    user.enlarge("planes")
    planes = user.layer("deep planes")
    plane = Image.fromarray(np.float32(np.interp(planes._slice.image.raw, planes.contrast_limits, (0, 255))))
    user.wait(lambda: match(screen.looks[-1], shrunk(plane)) > 0.9)
    user.widget.input.layer.value = user.layer("beads")
    look("back to the first stack", "beads #2 I-CLASS")

    seen["blank looks"] = sum(bool(each.std() < 1) for each in screen.looks[first:])
    print(json.dumps(seen), flush=True)
    os._exit(0)  # with no question about unsaved results


if __name__ == "__main__":
    application = get_qapp()
    main()
