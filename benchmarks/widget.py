"""Time the widget in a real napari window.

`stalls` finds the longest wait between two turns of the event loop, in CPU time of the GUI thread, for one
stack after another. `speed` times what live previews add to a run, and σ from the box to the screen.

Without a screen: xvfb-run -a -s "-screen 0 1600x1000x24" python benchmarks/widget.py
"""

import argparse
import statistics
import time

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QTimer

from napari_iclass import reconstruct
from napari_iclass.plugin.launch import open_viewer
from napari_iclass.plugin.widgets.main import dock_widget
from napari_iclass.simulation import Scene, simulate

QUIET_TURNS = 20  # with no work left, so that the last redraw is counted too


def wait(done, poll_ms):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: done() and loop.quit())
    timer.start(poll_ms)
    loop.exec()


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def longest_stall(widget, action):
    marks, quiet = [time.thread_time()], 0

    def turn():
        nonlocal quiet
        marks.append(time.thread_time())
        is_busy = widget.controller.busy or any(tool.worker.busy for tool in widget.tools.pages.values())
        quiet = 0 if is_busy else quiet + 1
        return quiet > QUIET_TURNS

    QTimer.singleShot(0, action)
    wait(turn, 1)
    if widget.error.value:
        raise RuntimeError(widget.error.value)
    return np.diff(marks).max()


def stalls(viewer, widget, stacks):
    sample = simulate(Scene(frames=30, shape=(256, 256), halo=12, photons=5000))
    viewer.add_image(sample.truth, name="truth")
    actions = {
        "run": widget.run,
        "explorer": lambda: widget.tools.explorer.explore((0, 128, 128)),
        "compare": widget.tools.reference.compare.native.click,
        "wipe": widget.result.wipe.on.native.click,
        "replay": lambda: [widget.progress.plot.pointed.emit(point) for point in (1, None)],
        "run again": widget.run,
    }
    print("Longest stall, in seconds of CPU")
    print("stack  layers", *(f"{name:>10}" for name in actions))
    for number in range(1, stacks + 1):
        viewer.add_image(sample.frames, name=f"stack {number}")
        longest_stall(widget, widget.refresh)
        widget.tools.reference.layer.value = viewer.layers["truth"]
        times = [longest_stall(widget, action) for action in actions.values()]
        print(f"{number:5} {len(viewer.layers):7}", *(f"{each:10.2f}" for each in times), flush=True)


def speed(viewer, widget, count, size):
    frames = simulate(Scene(frames=count, shape=(size, size), photons=2000, pupil=0.22)).frames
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
        widget.controller.display(float(sigma), None)
        loop.exec()
        canvas.frameSwapped.disconnect(painted)
        layer.events.data.disconnect(changed)
        times.append((marks[1] - marks[0], marks[-1] - marks[0]))
        wait(lambda: not widget.controller.busy, 100)
    to_layer, to_screen = (1000 * statistics.median(each) for each in zip(*times, strict=True))
    print(f"A new σ reaches the layer in {to_layer:.0f} ms and the screen in {to_screen:.0f} ms")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=["stalls", "speed"])
    parser.add_argument("--stacks", type=int, default=6, help="for stalls")
    parser.add_argument("--frames", type=int, default=150, help="for speed")
    parser.add_argument("--size", type=int, default=1400, help="for speed")
    parser.add_argument("--plain", action="store_true", help="start napari as its own command does")
    arguments = parser.parse_args()
    viewer = napari.Viewer() if arguments.plain else open_viewer()
    widget = dock_widget(viewer)
    widget.native.window().resize(1366, 768)
    if arguments.only != "speed":
        stalls(viewer, widget, arguments.stacks)
        viewer.layers.clear()
    if arguments.only != "stalls":
        speed(viewer, widget, arguments.frames, arguments.size)
    viewer.close()


if __name__ == "__main__":
    main()
