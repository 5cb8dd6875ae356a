"""Time the widget in a real napari window: what live previews add to a run, and σ from the box to the screen.

Without a screen: xvfb-run -a python benchmarks/widget.py
"""

import argparse
import statistics
import time

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QTimer

from napari_iclass import reconstruct
from napari_iclass.plugin.docking import dock_widget
from napari_iclass.simulation import Scene, simulate


def wait(done, poll_ms):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: done() and loop.quit())
    timer.start(poll_ms)
    loop.exec()


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=150)
    parser.add_argument("--size", type=int, default=1400)
    arguments = parser.parse_args()
    frames = simulate(
        Scene(frames=arguments.frames, shape=(arguments.size,) * 2, photons=2000, pupil=0.22)
    ).frames

    viewer = napari.Viewer()
    widget = dock_widget(viewer)
    window = widget.native.window()
    window.resize(1366, 768)
    viewer.add_image(frames, name="beads")
    wait(lambda: widget.run_button.enabled, 500)

    def run():
        widget.run()
        wait(lambda: not widget.controller.busy, 50)

    for label in ("First run, which adds the layers", "Second run"):
        bare, live = seconds(lambda: reconstruct(frames).image()), seconds(run)
        print(
            f"{label}: {live:.1f} s in the widget, {bare:.1f} s without ({live / bare - 1:+.0%})", flush=True
        )

    layer, canvas = viewer.layers["beads I-CLASS"], viewer.window._qt_viewer.canvas.native
    times = []
    for sigma in np.geomspace(0.05, 5, 15):
        old, marks, loop = layer.data, [time.perf_counter()], QEventLoop()

        def painted(old=old, marks=marks, loop=loop):
            if layer.data is not old:
                marks.append(time.perf_counter())
                loop.quit()

        def changed(event, marks=marks):
            marks.append(time.perf_counter())

        layer.events.data.connect(changed)
        canvas.frameSwapped.connect(painted)
        widget.result.sigma.box.setValue(sigma)
        loop.exec()
        canvas.frameSwapped.disconnect(painted)
        layer.events.data.disconnect(changed)
        times.append((marks[1] - marks[0], marks[-1] - marks[0]))
        wait(lambda: not widget.controller.busy, 100)
    to_layer, to_screen = (1000 * statistics.median(each) for each in zip(*times, strict=True))
    print(f"A new σ reaches the layer in {to_layer:.0f} ms and the screen in {to_screen:.0f} ms")
    viewer.close()


if __name__ == "__main__":
    main()
