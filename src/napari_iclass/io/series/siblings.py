"""The series of files that one single-frame file belongs to. Only names are compared, so this is quick."""

from pathlib import Path

from napari_iclass.io.series import filenames


def files_named_alike(path: Path) -> list[Path]:
    """The files beside `path` whose names differ from it only in their numbers, in natural order."""
    kind = (filenames.pattern(path), path.suffix.lower())
    neighbours = filenames.visible_files(path.parent)
    alike = [other for other in neighbours if (filenames.pattern(other), other.suffix.lower()) == kind]
    return filenames.natural_order([path, *alike])
