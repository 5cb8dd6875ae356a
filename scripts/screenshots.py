"""Regenerate the pictures of the README and the manual, from a real napari window.

xvfb-run -a -s "-screen 0 1600x1000x24" python scripts/screenshots.py [--theme light] [--out FOLDER]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import napari
import numpy as np
from napari.settings import get_settings
from PIL import Image, ImageGrab
from qtpy.QtCore import QPoint
from qtpy.QtTest import QTest

from napari_iclass.plugin.widgets.main import dock_widget
from napari_iclass.simulation import Scene, simulate

WINDOW = (1366, 768)
PATIENCE = 300  # seconds


class Studio:
    """A napari window with the widget docked."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.viewer = napari.Viewer()
        self.widget = dock_widget(self.viewer)
        self.window = self.widget.native.window()
        self.window.setGeometry(0, 0, *WINDOW)
        self.settle()

    def wait(self, done: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not done():
            if time.monotonic() > deadline:
                raise TimeoutError("The widget did not get to the state for the next picture.")
            QTest.qWait(10)
        if self.widget.error.value:
            raise RuntimeError(self.widget.error.value)

    def settle(self) -> None:
        QTest.qWait(100)
        parts = self.widget.opener, *self.widget.tools.pages.values(), *self.widget.insets.places
        workers = [part.worker for part in parts]
        self.wait(lambda: not self.widget.controller.busy and not any(worker.busy for worker in workers))
        QTest.qWait(600)

    def start_afresh(self) -> None:
        self.viewer.layers.clear()
        self.widget.settings.reset.native.click()
        self.widget.settings_fold.open(False)
        self.widget.tools_fold.open(False)
        self.settle()

    def add(self, name: str, scene: Scene) -> None:
        self.viewer.add_image(simulate(scene).frames, name=name)
        self.settle()

    def run(self) -> None:
        self.widget.run()
        self.settle()

    def open_tool(self, title: str) -> None:
        self.widget.tools.tabs.setCurrentIndex(list(self.widget.tools.pages).index(title))
        self.widget.tools_fold.open(False)
        self.widget.tools_fold.heading.native.click()

    def shoot(self, name: str, *, dock_only: bool = False) -> None:
        """From the screen itself, since Qt's own pictures redraw the canvas, and so hide a blank one."""
        part = self.widget.native if dock_only else self.window
        corner = part.mapToGlobal(QPoint())
        picture = ImageGrab.grab(
            (corner.x(), corner.y(), corner.x() + part.width(), corner.y() + part.height())
        )
        if dock_only:
            last = self.widget.tools_fold.native
            bottom = last.mapTo(part, last.rect().bottomLeft()).y() + 8
            picture = picture.crop((0, 0, picture.width, min(bottom, picture.height)))
        palette = picture.quantize(256, Image.Quantize.MEDIANCUT, kmeans=3, dither=Image.Dither.NONE)
        palette.save(self.folder / f"{name}.png", optimize=True)


def readme(studio: Studio) -> None:
    studio.viewer.open_sample("napari-iclass", "resolution")
    studio.run()
    studio.shoot("screenshot")


def tutorial(studio: Studio) -> None:
    widget = studio.widget
    studio.shoot("tutorial-empty", dock_only=True)
    widget.opener.example.native.click()
    studio.settle()
    studio.shoot("tutorial-result")
    widget.progress.plot.pointed.emit(1)
    studio.settle()
    studio.shoot("tutorial-replay")
    widget.progress.plot.pointed.emit(None)
    widget.result.wipe.on.native.click()
    studio.settle()
    studio.shoot("tutorial-wipe")


def tools(studio: Studio) -> None:
    widget, viewer = studio.widget, studio.viewer
    viewer.open_sample("napari-iclass", "beads")
    studio.run()
    studio.open_tool("Explorer")
    widget.tools.explorer.armed.value = True
    image = viewer.layers["beads I-CLASS"].data
    widget.tools.explorer.explore((0, *np.unravel_index(image.argmax(), image.shape)))
    studio.settle()
    studio.shoot("tools-explorer")

    widget.tools.reference.compare.native.click()
    studio.settle()
    studio.open_tool("Reference")
    studio.settle()
    studio.shoot("tools-reference")

    studio.start_afresh()
    points = np.zeros((128, 128))
    points[tuple(np.random.default_rng(0).integers(0, 128, (2, 12)))] = 1
    studio.add("sparse beads", Scene(target=points, shape=(128, 128), fill=1, photons=300))
    studio.open_tool("SVD")
    widget.tools.svd.compute.native.click()
    studio.settle()
    widget.tools.svd.plot.picked.emit(0, 12)
    studio.settle()
    studio.shoot("tools-svd", dock_only=True)

    studio.start_afresh()
    frames = simulate(Scene(frames=40, shape=(256, 256), fill=1, halo=6, patches=2, photons=5000)).frames
    frames[:, 160:, 160:] = np.random.default_rng(0).poisson(100, (40, 96, 96))  # a corner with no sample
    viewer.add_image(frames, name="field", axis_labels=("frame", "y", "x"))
    studio.settle()
    widget.settings.set("tile", 96)
    studio.run()
    studio.shoot("tools-tiles")


def scatterers(studio: Studio) -> None:
    widget, viewer = studio.widget, studio.viewer
    viewer.open_sample("napari-iclass", "varying")
    studio.run()
    studio.shoot("scatterers-remedy", dock_only=True)
    widget.result.remedy.native.click()
    studio.settle()
    widget.result.extras["local PSFs"].trigger()
    studio.settle()
    studio.shoot("scatterers-local")

    studio.start_afresh()
    viewer.open_sample("napari-iclass", "thin")
    studio.run()
    studio.open_tool("Pupil")
    widget.tools.pupil.find.native.click()
    studio.settle()
    studio.shoot("tools-pupil")


def depth(studio: Studio) -> None:
    studio.viewer.open_sample("napari-iclass", "deep")
    studio.widget.settings.set("sample", "deep")
    studio.run()
    studio.shoot("window-depth")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--theme", default="dark", choices=["dark", "light"])
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        # The user's own window layout must neither show in the pictures nor be changed by them.
        get_settings(Path(folder) / "settings.yaml").appearance.theme = options.theme
        studio = Studio(options.out)
        for page in (readme, tutorial, tools, scatterers, depth):
            page(studio)
            studio.start_afresh()
        studio.viewer.close()


if __name__ == "__main__":
    main()
