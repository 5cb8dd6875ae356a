"""The series of files that one single-frame file belongs to."""

import os
from pathlib import Path

from napari_iclass.io import filenames


def sibling_frames(path: str | os.PathLike[str]) -> list[Path]:
    """The files beside `path` whose names differ from it only in their numbers, in natural order.

    Only names are compared, so this is quick. A file that stands alone gives a list of itself.
    """
    path = Path(os.path.abspath(path))  # noqa: PTH100 (a link's siblings are beside the link)
    series = (filenames.pattern(path), filenames.format_of(path))
    neighbours = filenames.image_files(path.parent)
    alike = [
        other for other in neighbours if (filenames.pattern(other), filenames.format_of(other)) == series
    ]
    return filenames.natural_order([path, *alike])
