"""A saved result, back in the viewer."""

from pathlib import Path
from typing import Any

from napari_iclass.plugin.display import pictures
from napari_iclass.plugin.display.outputs import layer_options
from napari_iclass.plugin.display.pictures import EXTRAS, FAILED_TILES, IMAGE, PHASE_MASK
from napari_iclass.plugin.session import Session
from napari_iclass.result import load_result


def restored_layers(path: str) -> list[tuple[Any, ...]]:
    result = load_result(path)
    session = Session(result.origin.name or "result")
    session.sigma, session.reweighting = session.shown = result.display()
    made = {IMAGE: pictures.intensity(result.image(), result.calibration)}
    result.chosen = None  # the session remembers it, and Auto must find the automatic values
    session.accept(result)
    session.has_had_layers, session.saves = True, {session.shown: Path(path)}
    for kind in (PHASE_MASK, FAILED_TILES) if result.failed_tiles else (PHASE_MASK,):
        made[kind] = EXTRAS[kind][0](result)
    return [
        (picture.data, layer_options(session, kind, picture), "image")
        for kind, picture in reversed(made.items())
    ]
