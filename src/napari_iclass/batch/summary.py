"""What became of each stack, and the table that lists it."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self

from napari_iclass.core.judge.verdict import VERDICTS
from napari_iclass.core.reconstruction import Reconstruction
from napari_iclass.errors import SaveError
from napari_iclass.io import atomic
from napari_iclass.io.stack import StackSource
from napari_iclass.io.text import printable

SUMMARY_FILE = "summary.csv"
# On Windows a table that is open in Excel cannot be replaced, so the next name is taken.
SUMMARY_FILES = (SUMMARY_FILE, *(f"summary-{number}.csv" for number in range(2, 10)))
# Where a cell starts, also for a spreadsheet that splits at semicolons, followed by a formula.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')
_NUMBER_OR_DATE = re.compile(r"[\d\s.,:/()%$eE+-]*\d[\s.)%]*|true|false", re.IGNORECASE)

Status = Literal["done", "skipped", "failed", "not run"]


@dataclass(frozen=True)
class Outcome:
    """`message` is the verdict or the cause of failure. The later fields are those of the result."""

    folder: Path
    source: StackSource
    status: Status = "not run"
    message: str = ""
    reliable: bool | None = None
    figure: float | None = None
    sigma: float | None = None
    reweighting: str | None = None
    iterations: int | None = None
    frames_used: int | None = None
    warnings: tuple[str, ...] = ()

    @property
    def has_result(self) -> bool:
        return self.status in ("done", "skipped")

    def failed(self, message: str) -> Self:
        return replace(self, status="failed", message=message)

    def with_result(self, status: Status, result: Reconstruction, sigma: float, reweighting: str) -> Self:
        return replace(
            self,
            status=status,
            message=result.verdict.message,
            reliable=result.verdict.reliable,
            figure=result.verdict.figure,
            sigma=sigma,
            reweighting=reweighting,
            iterations=result.iterations,
            frames_used=result.frames_used,
            warnings=result.warnings,
        )


COLUMNS: dict[str, Callable[[Outcome], object]] = {
    "folder": lambda outcome: _as_text(outcome.folder.name),
    "status": lambda outcome: outcome.status,
    "verdict": lambda outcome: VERDICTS[outcome.reliable] if outcome.has_result else "",
    "agreement": lambda outcome: None if outcome.figure is None else round(outcome.figure, 3),
    "sigma": lambda outcome: outcome.sigma,
    "reweighting": lambda outcome: outcome.reweighting,
    "iterations": lambda outcome: outcome.iterations,
    "frames": lambda outcome: outcome.frames_used,
    "message": lambda outcome: _as_text(outcome.message),
    "warnings": lambda outcome: _as_text(" ".join(outcome.warnings)),
    "source": lambda outcome: _as_text(str(outcome.source.paths[0])),
}


def check_summary(folder: Path) -> None:
    try:
        atomic.check_file(folder / SUMMARY_FILE, _is_summary, overwrite=True)
    except SaveError as error:
        if not isinstance(error.__cause__, PermissionError):
            raise


def latest_summary(folder: Path) -> Path:
    """`summary.csv`, or the table that was written in its place while it was in use."""
    return max(_tables(folder), key=lambda path: path.stat().st_mtime_ns, default=folder / SUMMARY_FILE)


def write_summary(folder: Path, outcomes: Sequence[Outcome]) -> None:
    """Rows that earlier batches wrote for other results in the folder stay."""
    rows = [[cell(outcome) for cell in COLUMNS.values()] for outcome in outcomes]
    names, kept = {row[0] for row in rows}, []
    with atomic.writing(folder / SUMMARY_FILE), suppress(PermissionError):
        present = {_as_text(each.name) for each in folder.iterdir()} if folder.exists() else set()
        kept = [row for row in _rows(latest_summary(folder))[1:] if row and row[0] in present - names]
    table = io.StringIO()
    csv.writer(table).writerows([COLUMNS, *kept, *rows])
    content, errors = table.getvalue().encode("utf-8-sig"), []  # the mark makes Excel read it as UTF-8
    for name in SUMMARY_FILES:
        try:
            atomic.write_file(folder / name, lambda file: file.write(content), _is_summary, overwrite=True)
        except SaveError as error:
            errors.append(error)
            continue
        for outdated in _tables(folder):
            if outdated.name not in (name, SUMMARY_FILE):
                with suppress(OSError):
                    outdated.unlink()
        return
    raise errors[0]


def _tables(folder: Path) -> list[Path]:
    ours = []
    for name in SUMMARY_FILES:
        with suppress(OSError):
            ours += [folder / name] if _is_summary(folder / name) else []
    return ours


def _as_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from taking a name for a formula, a number or a date."""
    text = printable(text)
    return f"'{text}" if _NUMBER_OR_DATE.fullmatch(text) else _FORMULA.sub(r"\1'", text)


def _rows(path: Path) -> list[list[str]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as handle:
            return list(csv.reader(handle))
    except (FileNotFoundError, UnicodeError, csv.Error):
        return []


def _is_summary(path: Path) -> bool:
    rows = _rows(path)
    return rows[:1] == [list(COLUMNS)] and all(len(row) <= len(COLUMNS) for row in rows)
