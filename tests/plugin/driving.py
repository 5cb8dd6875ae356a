"""Using the widget as a person does, and a small scene to use it on."""

import threading
import time

import numpy as np

from tests.scenes import recorded

PATIENCE = 90  # seconds; only a failing test waits this long
UNRELIABLE = " (unreliable)"
SCENE = recorded(frames=24, shape=(64, 64), halo=6)
FRAMES = SCENE.frames


class User:
    def __init__(self, viewer, widget, qtbot):
        self.viewer, self.widget, self._qtbot = viewer, widget, qtbot

    @property
    def names(self):
        return {layer.name.removesuffix(UNRELIABLE) for layer in self.viewer.layers}

    @property
    def visible(self):
        return {layer.name.removesuffix(UNRELIABLE) for layer in self.viewer.layers if layer.visible}

    @property
    def front(self):
        """The name of the layer that lies over all the others in view."""
        return [layer for layer in self.viewer.layers if layer.visible][-1].name.removesuffix(UNRELIABLE)

    @property
    def small(self):
        return [inset.text() for inset in self.widget.insets.places if inset.text()]

    def inset(self, caption):
        return self.widget.insets.places[self.small.index(caption)]

    def enlarge(self, caption):
        self.inset(caption).click()
        self.settle()

    @property
    def sigma(self):
        return self.widget.result.sigma

    @property
    def result(self):
        return self.widget.controller.session.result

    @property
    def error(self):
        return self.widget.error.value

    def image(self, name="beads"):
        return self.layer(f"{name} I-CLASS").data

    def layer(self, name):
        (layer,) = (each for each in self.viewer.layers if each.name.removesuffix(UNRELIABLE) == name)
        return layer

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():  # qtbot.waitUntil looks only every 10 ms
            assert time.monotonic() < deadline
            self._qtbot.wait(3)

    def wait_for_threads(self):
        self.wait(lambda: not any(thread.name == "iclass-worker" for thread in threading.enumerate()))
        self._qtbot.wait(1)

    def settle(self):
        widget = self.widget
        panels = widget.result, widget.opener, widget.settings, *widget.tools.pages.values()
        workers = [panel.worker for panel in panels]

        def is_busy():
            insets = [inset.worker for inset in widget.insets.places]
            return widget.controller.busy or any(worker.busy for worker in workers + insets)

        for _ in range(2):  # a refresh follows the work, and may start more
            self._qtbot.wait(1)
            self.wait(lambda: not is_busy())
        self._qtbot.wait(1)

    def add(self, frames=FRAMES, name="beads", **options):
        layer = self.viewer.add_image(frames, name=name, **options)
        self.settle()
        return layer

    def open(self, path, plugin="napari-iclass"):
        layers = self.viewer.open(path, plugin=plugin)
        self.settle()
        return layers[0]

    def press(self, button):
        assert button.enabled
        button.native.click()

    def finish(self, button):
        self.press(button)
        self.settle()

    def run(self):
        self.finish(self.widget.run_button)
        assert not self.error
        return self.result

    def run_until(self, solver, iteration):
        """Start a run, and return while it is held with that iteration's preview on screen."""
        solver.hold_after = iteration
        self.press(self.widget.run_button)
        controller = self.widget.controller
        self.wait(lambda: (step := controller.session.live) and step.iteration == iteration)
        mask = controller.session.live.phase_mask

        def is_drawn():
            layer = controller.outputs.layers(controller.session).get("phase mask")
            return layer is not None and np.array_equal(layer.data, mask)

        self.wait(lambda: solver.held and is_drawn())

    def stop_at(self, solver, iteration):
        """Start a run, and stop it after that iteration."""
        self.run_until(solver, iteration - 1)
        self.press(self.widget.stop_button)
        solver.release()
        self.settle()

    @property
    def typed_sigma(self):
        return float(self.sigma.box.text())

    def type_sigma(self, text):
        self.sigma.box.selectAll()
        self._qtbot.keyClicks(self.sigma.box, f"{text}\r")

    def set_sigma(self, sigma):
        self.type_sigma(sigma)
        self.settle()

    def reweight(self, kind):
        self.sigma.reweighting.value = kind
        self.settle()
