"""What the widget remembers about a viewer and its layers, also while the dock is closed."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, finalize, ref

from napari import Viewer
from napari.layers import Image, Shapes


@dataclass
class Memory:
    controls: dict[str, Any] = field(default_factory=dict)  # the shared settings as typed, valid or not
    stack_controls: WeakKeyDictionary[Image, dict[str, Any]] = field(default_factory=WeakKeyDictionary)
    crop_shapes: WeakKeyDictionary[Image, ref[Shapes]] = field(default_factory=WeakKeyDictionary)
    references: WeakSet[Image] = field(default_factory=WeakSet)
    calibrated: WeakSet[Image] = field(default_factory=WeakSet)  # whose file was asked for a pixel size


_memories: dict[int, Memory] = {}


def memory_of(viewer: Viewer) -> Memory:
    """By identity, since viewers compare equal by value."""
    if id(viewer) not in _memories:
        _memories[id(viewer)] = Memory()
        finalize(viewer, _memories.pop, id(viewer))
    return _memories[id(viewer)]
