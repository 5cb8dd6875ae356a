"""Our JSON files: written strictly, and read however an editor has encoded them since."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_iclass.errors import InputError
from napari_iclass.io.files import reading

RESULT_FORMAT, SETTINGS_FORMAT = "napari-iclass result", "napari-iclass settings"
FORMAT_VERSION = 4
MAX_BYTES = 200_000_000


def encode(document: dict[str, Any]) -> bytes:
    text = json.dumps(_plain(document), indent=2, ensure_ascii=False, allow_nan=False)
    # A file name that is not valid Unicode survives as JSON escapes.
    return f"{text}\n".encode(errors="backslashreplace")


def read_document(path: Path) -> dict[str, Any]:
    """The JSON object in a file of any Unicode encoding, unless its format is newer than ours."""
    document = _parse(path)
    if document.get("format") in (RESULT_FORMAT, SETTINGS_FORMAT):
        version = document.get("format_version")
        if not isinstance(version, int | float) or not version >= 1:
            raise InputError(f"{path} has no valid format_version: it must be a number, such as 1.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, which is newer than this napari-iclass reads "
                f"({FORMAT_VERSION}). Run: pip install --upgrade napari-iclass"
            )
    return document


def format_of(path: Path) -> object:
    """What a file says it is, whatever its version; None if it cannot be read."""
    try:
        return _parse(path).get("format")
    except InputError:
        return None


def _parse(path: Path) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"{path} gives {key!r} twice. Keep one of them.")
            found[key] = value
        return found

    with reading(path):
        if path.stat().st_size > MAX_BYTES or not path.is_file():
            raise InputError(f"{path} is not a JSON file. Give a settings file or a result.json.")
        content = path.read_bytes()
    try:
        document = json.loads(content, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON ({error.msg}: line {error.lineno}, column {error.colno}). "
            "Mend it, or restore it from a copy."
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON text in a Unicode encoding. Save it as UTF-8.") from error
    if not isinstance(document, dict):
        raise InputError(f"{path} holds no JSON object. Give a settings file or a result.json.")
    return document


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
