"""`result.json`: everything about a result but its arrays."""

import hashlib
import math
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    PositiveFloat,
    PositiveInt,
    ValidationError,
)

from napari_iclass.core.calibration import Calibration
from napari_iclass.core.frames.repairs import Repairs
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.imaging.solution import Tile
from napari_iclass.core.judge.resolution import Resolution
from napari_iclass.core.judge.verdict import SavedVerdict, verdict_entry
from napari_iclass.core.reconstruction import Reconstruction
from napari_iclass.core.settings import Settings
from napari_iclass.core.solve.history import Record
from napari_iclass.errors import InputError
from napari_iclass.io import documents
from napari_iclass.io.documents import RESULT_FORMAT
from napari_iclass.io.settings_file import SavedSettings, settings_document, settings_in
from napari_iclass.io.stack import Provenance, StackSource


def _with_change(record: Any) -> Any:
    """A change that was not finite is stored as null."""
    is_null = isinstance(record, dict) and record.get("change", 0) is None
    return {**record, "change": math.nan} if is_null else record


def _usable(calibration: Calibration) -> Calibration:
    if 0 in calibration.pixel_size or not math.isfinite(sum(calibration.pixel_size + calibration.origin)):
        raise ValueError("it must be finite, with a pixel size other than 0")
    return calibration


Side = Annotated[int, Field(gt=0, le=2**20)]


class SolutionEntry(BaseModel):
    tile: Tile = Field(alias="box")
    auto_sigma: dict[Reweighting, PositiveFloat]
    converged: bool
    verdict: SavedVerdict
    resolution: Resolution | None = None
    history: tuple[Annotated[Record, BeforeValidator(_with_change)], ...] = Field(min_length=1)


class Manifest(BaseModel):
    """The keys that are read back. Unknown keys are ignored, so a format version can gain some."""

    model_config = ConfigDict(frozen=True)

    settings: Settings
    sigma: PositiveFloat
    reweighting: Reweighting
    name: str
    source: dict[str, Any] | None
    fingerprint: str | None = None
    frames_used: PositiveInt
    repairs: Repairs
    shifts: tuple[tuple[FiniteFloat, FiniteFloat], ...] | None = None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    device: str
    shape: tuple[Side, Side]
    calibration: Annotated[Calibration, AfterValidator(_usable)]
    camera_shape: tuple[Side, Side]
    camera_calibration: Annotated[Calibration, AfterValidator(_usable)]
    files: dict[str, str]
    patches: tuple[SolutionEntry, ...] = Field(min_length=1)


def stack_source(entry: Any, folder: Path) -> StackSource | None:
    """Where a recorded stack is now: where it was, or else where it lay as seen from the result's folder."""
    if entry is None:
        return None
    source = StackSource.from_dict(entry)
    places = [source.paths]
    if relative := entry.get("relative_paths"):
        places.append(StackSource.from_dict({"paths": relative}).paths)
    found = [tuple(Path(os.path.normpath(folder / path)) for path in paths) for paths in places]
    return replace(source, paths=next((p for p in found if all(map(os.path.exists, p))), found[0]))


def describe(
    result: Reconstruction,
    origin: Provenance,
    shown: SavedSettings,
    folder: Path,
    files: dict[str, str],
    fingerprint: str | None,
) -> dict[str, Any]:
    return settings_document(RESULT_FORMAT, shown) | {
        "name": origin.name,
        "source": origin.source and _source_entry(origin.source, folder),
        "fingerprint": fingerprint,
        "reliable": result.reliable,
        "verdict": verdict_entry(result.verdict),
        "converged": result.converged,
        "iterations": result.iterations,
        "frames_used": result.frames_used,
        "repairs": asdict(result.repairs),
        "shifts": None if result.shifts is None else result.shifts.tolist(),
        "resolution": _resolution_entry(result),
        "warnings": result.warnings,
        "notes": origin.notes,
        "device": result.device,
        "shape": result.shape,
        "calibration": asdict(result.calibration),
        "camera_shape": result.camera_shape,
        "camera_calibration": asdict(origin.calibration),
        "failed_tiles": result.failed_tiles,
        "files": files,
        "patches": [
            {
                "box": solution.tile,
                "auto_sigma": solution.auto_sigma,
                "converged": solution.converged,
                "verdict": verdict_entry(solution.verdict),
                "resolution": solution.resolution and solution.resolution._asdict(),
                "history": [asdict(record) for record in solution.history],
            }
            for solution in result.solutions
        ],
    }


def read_manifest(path: Path) -> Manifest:
    document = documents.read_document(path)
    if document.get("format") != RESULT_FORMAT:
        raise InputError(f"{path} is not a napari-iclass result. Give the folder that a run or Save wrote.")
    try:
        manifest = Manifest.model_validate(document | {"settings": settings_in(document, path).settings})
    except ValidationError as error:
        problem = error.errors()[0]
        raise damaged(path, f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}") from error
    return _from_version_1(manifest) if document["format_version"] < 2 else manifest


def _from_version_1(manifest: Manifest) -> Manifest:
    """Version 1 named no causes, and had no restored image: the balanced one stands in."""
    for entry in manifest.patches:
        if "balanced" in entry.auto_sigma:
            entry.auto_sigma["restored"] = entry.auto_sigma["balanced"]
        entry.verdict = replace(entry.verdict, cause=None if entry.verdict.reliable else "unrecorded")
    return manifest


def damaged(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is damaged ({detail}). Restore it from a copy, or run the stack again.")


def checksum(path: Path) -> str:
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def _resolution_entry(result: Reconstruction) -> dict[str, Any] | None:
    if not (result.resolution and result.resolution.period):
        return None
    pixels, calibration = result.resolution.period, result.calibration
    size = max(map(abs, calibration.pixel_size))
    return {"period": pixels * size, "unit": calibration.unit or "pixel", "pixels": pixels}


def _source_entry(source: StackSource, folder: Path) -> dict[str, Any]:
    try:
        relative = [Path(os.path.relpath(path, folder)).as_posix() for path in source.paths]
    except ValueError:  # on another Windows drive
        relative = None
    return source.to_dict() | {"relative_paths": relative}
