"""Record through pymmcore-plus until there are enough frames: python examples/live_camera.py [CONFIG] -o DIR

CONFIG is a Micro-Manager configuration. Without one, the camera is simulated.
DIR gets the result, and the raw frames as raw.tif. No physical camera has run this.
"""

import argparse
import itertools
import time
from contextlib import nullcontext
from pathlib import Path

import tifffile
import useq
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.experimental.unicore import SimpleCameraDevice, UniMMCore

from napari_iclass.core.calibration import Calibration
from napari_iclass.io.saving.result_folder import check_folder
from napari_iclass.io.stack import Provenance, StackSource
from napari_iclass.live import Live
from napari_iclass.simulation import Scene, simulate


def record_until_enough(core, most=150, settings=None, raw=None):
    """The result of up to `most` frames, also written to `raw`. The diffuser must move between them."""

    def on_update(update):
        print(f"{update.frames} frames: {update.message}")
        if update.enough:
            core.mda.cancel()

    def on_frame(frame, event, metadata):
        if writer:  # first, so that even a crash loses no frame
            writer.write(frame, contiguous=True, **resolution)
            writer.filehandle.flush()
        live.add(frame)

    microns = core.getPixelSizeUm()  # 0 if the configuration gives none
    calibration = Calibration((microns, microns), "µm") if microns else Calibration()
    resolution = {"resolution": (1e4 / microns,) * 2, "resolutionunit": "centimeter"} if microns else {}
    raw_file = tifffile.TiffWriter(raw, bigtiff=True) if raw else nullcontext()
    with Live(settings, on_update) as live, raw_file as writer:
        live.origin = Provenance("camera", calibration, raw and StackSource((Path(raw).absolute(),)))
        core.mda.events.frameReady.connect(on_frame)
        try:
            core.mda.run(useq.MDASequence(time_plan={"interval": 0, "loops": most}))
        finally:
            core.mda.events.frameReady.disconnect(on_frame)
        try:
            return live.result()
        except Exception as error:  # such as a MemoryError
            if live.last_result is None:
                raise
            print(f"The last update failed ({error!r}), so the one before is kept.")
            return live.last_result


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
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    if (raw := arguments.output / "raw.tif").exists():
        parser.error(f"{raw} holds an earlier recording. Choose another folder.")
    check_folder(arguments.output)
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.config:
        core = CMMCorePlus()
        core.loadSystemConfiguration(arguments.config)
    else:
        core = core_with(SimulatedCamera(simulate(Scene(frames=150, shape=(128, 128), photons=5000)).frames))
    print("Wrote", record_until_enough(core, raw=raw).save(arguments.output))


if __name__ == "__main__":
    main()
