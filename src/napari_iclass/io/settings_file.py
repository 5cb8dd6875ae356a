"""Settings in a file, shared by the widget and the command line."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from napari_iclass.core.imaging.reweighting import Reweighting, check_display
from napari_iclass.core.settings import Settings
from napari_iclass.errors import InputError, SettingsError
from napari_iclass.io import atomic, documents
from napari_iclass.io.documents import FORMAT_VERSION, RESULT_FORMAT, SETTINGS_FORMAT
from napari_iclass.io.series import filenames
from napari_iclass.version import VERSION

RESULT_FILE = "result.json"
LARGEST_SIGMA = 1e12  # JSON has no infinity, and this gives the same image
_KEYS = ("format", "format_version", "package_version", "settings", "sigma", "reweighting")


class SavedSettings(NamedTuple):
    settings: Settings
    sigma: float | None = None  # None: automatic
    reweighting: Reweighting | None = None


def save_settings(
    path: str | os.PathLike[str],
    settings: Settings,
    sigma: float | None = None,
    reweighting: Reweighting | None = None,
    *,
    overwrite: bool = False,
) -> Path:
    """Write a settings file. `overwrite` allows replacing an earlier settings file, and nothing else."""
    check_display(sigma, reweighting)
    target = filenames.absolute(path)
    content = documents.encode(
        settings_document(SETTINGS_FORMAT, SavedSettings(settings, sigma, reweighting))
    )
    atomic.write_file(
        target,
        lambda handle: handle.write(content),
        lambda earlier: documents.format_of(earlier) == SETTINGS_FORMAT,
        overwrite=overwrite,
    )
    return target


def load_settings(path: str | os.PathLike[str]) -> SavedSettings:
    """Read a settings file, a `result.json` or a result's folder."""
    source = document_path(path)
    return settings_in(documents.read_document(source), source)


def document_path(path: str | os.PathLike[str]) -> Path:
    """A folder stands for its `result.json`."""
    location = filenames.absolute(path)
    return location / RESULT_FILE if os.path.isdir(location) else location  # noqa: PTH112 (never raises)


def settings_document(kind: str, saved: SavedSettings) -> dict[str, Any]:
    """The part that settings files and results have in common."""
    return {
        "format": kind,
        "format_version": FORMAT_VERSION,
        "package_version": VERSION,
        "settings": saved.settings.model_dump(),
        "sigma": None if saved.sigma is None else min(float(saved.sigma), LARGEST_SIGMA),
        "reweighting": saved.reweighting,
    }


def _as_meant(fields: dict[str, Any], path: Path) -> dict[str, Any]:
    """In a typed file, letter case and the spaces around a word do not matter."""
    tidy = {key.strip().lower(): v.strip().lower() if isinstance(v, str) else v for key, v in fields.items()}
    if len(tidy) < len(fields):
        raise InputError(f"{path} gives a key twice, in different spellings. Keep one of them.")
    return tidy


def settings_in(document: dict[str, Any], path: Path) -> SavedSettings:
    document = _as_meant(document, path)
    kind, fields = document.get("format", SETTINGS_FORMAT), document.get("settings")
    if kind not in (SETTINGS_FORMAT, RESULT_FORMAT):
        raise InputError(
            f"{path} has the format {kind!r:.60}. Give a {SETTINGS_FORMAT} file or a result.json."
        )
    if not isinstance(fields, dict):
        raise InputError(
            f'{path} holds no napari-iclass settings. Give a result.json, or a file like {{"settings": '
            '{"method": "classic"}}.'
        )
    if kind == SETTINGS_FORMAT and (unknown := [key for key in document if key not in _KEYS]):
        raise SettingsError(f'{path} has an unknown key {unknown[0]!r}. Move it into "settings", or drop it.')
    sigma: Any = document.get("sigma")
    reweighting = document.get("reweighting")
    if isinstance(sigma, bool):
        sigma = str(sigma)  # or true would pass for 1
    try:
        check_display(sigma, reweighting)
        settings = Settings(**_as_meant(fields, path))
        return SavedSettings(settings, sigma and float(min(sigma, LARGEST_SIGMA)), reweighting)
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from error
