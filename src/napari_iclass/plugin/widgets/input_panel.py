"""Choosing the stack."""

import re
from collections.abc import Callable
from weakref import WeakSet

from magicgui.widgets import Container, Widget
from napari.layers import Image

from napari_iclass.errors import InputError
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.outputs import calibrate
from napari_iclass.plugin.display.stage import View
from napari_iclass.plugin.inputs import layer_stack
from napari_iclass.plugin.inputs.layer_stack import Index, LayerStack, index_in_view, is_stack
from napari_iclass.plugin.samples import TRUTH_KEY
from napari_iclass.plugin.session import output_of
from napari_iclass.plugin.widgets.dock import memory_of
from napari_iclass.plugin.widgets.parts import Choice, caption, row, tighten

NO_LAYERS = "Drop a stack of frames here, or press Open."
ONLY_IMAGES = (
    "Each layer is a single image, and I-CLASS needs a stack. Open the multi-frame file, or drop the folder "
    "that holds the frames."
)
REFERENCE = re.compile(r"(?<![a-z])(ref|reference|truth|widefield)(?![a-z])", re.IGNORECASE)


class InputPanel(Container):
    def __init__(self, controller: Controller, open_button: Widget) -> None:
        self._controller, self._viewer = controller, controller.viewer
        self._memory = memory_of(self._viewer)
        self.references, self._seen = self._memory.references, WeakSet(self._viewer.layers)
        self.expects_reference: Callable[[], bool] = lambda: False
        self.layer = Choice(tooltip="The camera frames, each taken under a new speckle pattern.")
        self.frame_axis = Choice(
            tooltip="The axis along which the speckle changes. Along the others, the slice in view is used."
        )
        self.axis_row = row(caption("Frames along"), self.frame_axis)
        self._axes_of: Image | None = None
        super().__init__(layout="horizontal", labels=False)
        tighten(self).extend([caption("Stack"), self.layer, open_button])
        self.frame_axis.changed.connect(self._turn)

    def refresh(self) -> None:
        """Offer the viewer's stacks, and turn to one that is new, unless it is a reference."""
        stacks = [layer for layer in self.images() if is_stack(layer) and TRUTH_KEY not in layer.metadata]
        new = [layer for layer in stacks if layer not in self.layer.choices]
        if self.layer.value in stacks:
            self.references |= {one for one in new if self.expects_reference() or REFERENCE.search(one.name)}
        self.layer.offer_layers(stacks)
        if targets := [layer for layer in new if layer not in self.references]:
            self.layer.choose(targets[-1])
        layer = self.layer.value
        if layer and layer not in self._memory.calibrated:
            self._calibrate(layer)
        axes = layer_stack.frame_axes(layer) + layer_stack.guessed_image_axes(layer) if layer else []
        if layer is not self._axes_of:
            self.frame_axis.offer([])
        self.frame_axis.offer(axes)
        self._axes_of = layer
        self.axis_row.native.setHidden(len(axes) < 2)
        arrived = [each for each in self._viewer.layers if each not in self._seen]
        self._seen.update(arrived)
        if any(each in stacks and each.visible for each in arrived):
            self.present(*(each for each in reversed(arrived) if each.visible))

    def present(self, *layers: Image) -> None:
        """Show these alone, whatever the canvas, the sliders and the camera were set to."""
        dims = self._viewer.dims
        dims.ndisplay, dims.order = 2, tuple(range(dims.ndim))
        self._controller.outputs.stage.show(View(lambda: layers, grid=False, labelled=False))

    def _turn(self, axis: int) -> None:
        if axis < 0:
            layer = self.layer.value
            self.frame_axis.choose(self.frame_axis.choices[0])
            with self._controller.reporting(self.axis_row):
                axis = layer_stack.turn_to_frames(layer, axis)
                self.refresh()
                self.frame_axis.choose(axis)
                self.present(layer)

    def _calibrate(self, layer: Image) -> None:
        self._memory.calibrated.add(layer)  # once, so that the user can undo it
        if calibration := layer_stack.calibration_in_file(layer):
            calibrate(layer, calibration)
            self._controller.outputs.stage.frame(layer)

    def images(self) -> list[Image]:
        """The image layers that are not this plugin's outputs."""
        return [layer for layer in self._viewer.layers if isinstance(layer, Image) and not output_of(layer)]

    def chosen(self) -> tuple[Image, Index]:
        layer = self.layer.value
        if layer is None:
            raise InputError(ONLY_IMAGES if self.images() else NO_LAYERS)
        return layer, index_in_view(layer, self._viewer.dims.point, self.frame_axis.value)

    def stack(self) -> LayerStack:
        return layer_stack.layer_stack(*self.chosen())
