"""Choosing the stack."""

import re
from collections.abc import Callable

from magicgui.widgets import Container, Widget
from napari.layers import Image

from napari_iclass.errors import InputError
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.outputs import calibrate
from napari_iclass.plugin.display.view import look_at
from napari_iclass.plugin.inputs import layer_stack
from napari_iclass.plugin.inputs.layer_stack import Index, LayerStack, index_in_view, is_stack
from napari_iclass.plugin.samples import TRUTH_KEY
from napari_iclass.plugin.session import output_of
from napari_iclass.plugin.widgets.dock import memory_of
from napari_iclass.plugin.widgets.parts import Choice, tighten

NO_LAYERS = "Choose a stack above, or drop one here."
ONLY_IMAGES = (
    "Each layer is a single image, and I-CLASS needs a stack. Open the multi-frame file, or drop the folder "
    "that holds the frames."
)
REFERENCE = re.compile(r"(?<![a-z])(ref|reference|truth|widefield)(?![a-z])", re.IGNORECASE)


class InputPanel(Container):
    def __init__(self, controller: Controller, open_button: Widget) -> None:
        self._controller, self._viewer = controller, controller.viewer
        self._memory = memory_of(self._viewer)
        self.references = self._memory.references
        self.expects_reference: Callable[[], bool] = lambda: False
        self.layer = Choice(tooltip="The camera frames, each taken under a new speckle pattern.")
        self.frame_axis = Choice(
            tooltip="The axis along which the speckle changes. Along the others, the slice in view is used."
        )
        self.frame_axis.label = "Frames along"
        self._axes_of: Image | None = None
        super().__init__(layout="horizontal", labels=False, label="Stack")
        tighten(self).extend([self.layer, open_button])
        self.frame_axis.changed.connect(self._turn)

    def refresh(self) -> None:
        """Offer the viewer's stacks, and turn to one that is new, unless it is a reference."""
        stacks = [layer for layer in self.images() if is_stack(layer) and TRUTH_KEY not in layer.metadata]
        new, session = (
            [layer for layer in stacks if layer not in self.layer.choices],
            self._controller.session,
        )
        if self.layer.value in stacks:
            self.references |= {one for one in new if self.expects_reference() or REFERENCE.search(one.name)}
        # A followed folder or a reopened result has no stack here, and must not stand under another's name.
        self.layer.offer_layers(
            stacks, *([(session.name, None)] if session and session.source not in stacks else [])
        )
        if targets := [layer for layer in new if layer not in self.references]:
            self.layer.choose(targets[-1])
        self.choose(self.layer.value)

    def choose(self, layer: Image | None) -> None:
        self.layer.choose(layer)
        layer = self.layer.value
        if layer and layer not in self._memory.calibrated:
            self._memory.calibrated.add(layer)  # once, so that the user can undo it
            if calibration := layer_stack.calibration_in_file(layer):
                calibrate(layer, calibration)
                self._controller.outputs.share_units()
                look_at(self._viewer, layer)
        axes = layer_stack.frame_axes(layer) + layer_stack.guessed_image_axes(layer) if layer else []
        if layer is not self._axes_of:
            self.frame_axis.offer([])
        self.frame_axis.offer(axes)
        self._axes_of, self.frame_axis.enabled = layer, len(axes) > 1

    def _turn(self, axis: int) -> None:
        if axis < 0:
            layer = self.layer.value
            self.frame_axis.choose(self.frame_axis.choices[0])
            with self._controller.reporting():
                axis = layer_stack.turn_to_frames(layer, axis)
                self.refresh()
                self.frame_axis.choose(axis)
                look_at(self._viewer, layer)

    def images(self) -> list[Image]:
        """The image layers that are not this plugin's outputs."""
        return [layer for layer in self._viewer.layers if isinstance(layer, Image) and not output_of(layer)]

    def has_only_images(self) -> bool:
        """Whether the user seems to have opened single frames in place of a stack."""
        is_idle = self.layer.value is None and not self._controller.outputs.sessions()
        return is_idle and any(TRUTH_KEY not in layer.metadata for layer in self.images())

    def chosen(self) -> tuple[Image, Index]:
        layer = self.layer.value
        if layer is None:
            raise InputError(ONLY_IMAGES if self.has_only_images() else NO_LAYERS)
        return layer, index_in_view(layer, self._viewer.dims.point, self.frame_axis.value)

    def stack(self) -> LayerStack:
        return layer_stack.layer_stack(*self.chosen())
