"""How a layer says that it is one of a session's pictures."""

from dataclasses import dataclass
from typing import Any

from napari.layers import Layer

from napari_iclass.plugin.display.pictures import Picture
from napari_iclass.plugin.session import Session

OUTPUT_KEY = "iclass_output"


@dataclass(eq=False)
class Output:
    """It holds for as long as the layer shows that very array."""

    session: Session
    kind: str
    picture: Picture
    name: str  # as the plugin chose it, like the picture's contrast: any other is the user's
    renamed: bool = False  # by the user
    leaving: bool = False  # its removal is queued

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.kind,)  # a copy of a layer does not copy the session


def output_of(layer: Layer) -> Output | None:
    output = layer.metadata.get(OUTPUT_KEY)
    return output if isinstance(output, Output) and output.picture.data is layer.data else None
