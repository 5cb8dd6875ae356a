"""Record through pymmcore-plus until there are enough frames: python examples/live_camera.py [CONFIG] -o DIR

CONFIG is a Micro-Manager configuration. Without one, the camera is simulated.
No physical camera has run this.
"""

import argparse
import itertools
import time

import useq
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.experimental.unicore import SimpleCameraDevice, UniMMCore

from napari_iclass.live import Live
from napari_iclass.simulation import Scene, simulate


def record_until_enough(core, most=150, settings=None):
    """The result of up to `most` frames. The diffuser must move between them."""

    def on_update(update):
        print(f"{update.frames} frames: {update.message}")
        if update.enough:
            core.mda.cancel()

    def on_frame(frame, event, metadata):
        live.add(frame)

    with Live(settings, on_update) as live:
        core.mda.events.frameReady.connect(on_frame)
        try:
            core.mda.run(useq.MDASequence(time_plan={"interval": 0, "loops": most}))
        finally:
            core.mda.events.frameReady.disconnect(on_frame)
        return live.result()


class SimulatedCamera(SimpleCameraDevice):
    """Each exposure gives the next of `frames`."""

    def __init__(self, frames):
        super().__init__()
        self._frames, self._next, self._milliseconds = frames, itertools.cycle(frames), 200.0

    def get_exposure(self):
        return self._milliseconds

    def set_exposure(self, exposure):
        self._milliseconds = exposure

    def sensor_shape(self):
        return self._frames.shape[1:]

    def dtype(self):
        return self._frames.dtype

    def snap(self, buffer):
        time.sleep(self._milliseconds / 1000)
        buffer[:] = next(self._next)
        return {}


def core_with(camera):
    core = UniMMCore()
    core.loadPyDevice("Camera", camera)
    core.initializeDevice("Camera")
    core.setCameraDevice("Camera")
    core.setAutoShutter(False)  # there is none
    return core


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", nargs="?")
    parser.add_argument("-o", "--output", required=True)
    arguments = parser.parse_args()
    if arguments.config:
        core = CMMCorePlus()
        core.loadSystemConfiguration(arguments.config)
    else:
        core = core_with(SimulatedCamera(simulate(Scene(frames=150, shape=(128, 128), photons=5000)).frames))
    print("Wrote", record_until_enough(core).save(arguments.output))


if __name__ == "__main__":
    main()
