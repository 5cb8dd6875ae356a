"""napari's writer hook: File ▸ Save writes the folder of the result that the chosen layers belong to."""

from collections.abc import Sequence
from typing import Any

from napari_iclass.errors import IClassError, ResultExistsError, SaveError
from napari_iclass.plugin.docking import current_widget
from napari_iclass.plugin.messages import as_plain_text
from napari_iclass.plugin.session import OUTPUT_KEY, Output


def write_result(
    path: str | None = None, layers: Sequence[tuple[Any, dict[str, Any], str]] = ()
) -> list[str]:
    if path is None:  # as from the command palette
        if widget := current_widget():
            widget.result.save.clicked.emit(True)  # also while it is off, so that it says why
        return []
    marks = ((data, options["metadata"].get(OUTPUT_KEY)) for data, options, _ in layers)
    sessions = {
        mark.session for data, mark in marks if isinstance(mark, Output) and mark.picture.data is data
    }
    if len(sessions) != 1:
        raise SaveError("A result folder holds one I-CLASS result. Select that result's image layer alone.")
    (session,) = sessions
    try:
        return [str(session.saver(path)(False))]
    except ResultExistsError as error:
        # napari has no way to ask for consent here.
        problem = f"{path} already holds a result. Choose another name, or use Save in the I-CLASS widget."
        raise SaveError(as_plain_text(problem)) from error
    except IClassError as error:
        raise SaveError(as_plain_text(str(error))) from error
