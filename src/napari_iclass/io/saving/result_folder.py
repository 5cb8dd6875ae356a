"""Which files in a folder are a result's, whether a new result may go there, and where it goes if not."""

import os
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_iclass.core.catalogue import MODELS
from napari_iclass.errors import InputError, ResultExistsError, SaveError
from napari_iclass.io import atomic, documents
from napari_iclass.io.saving.images import check_image
from napari_iclass.io.saving.manifest import checksum
from napari_iclass.io.series import filenames
from napari_iclass.io.settings_file import RESULT_FILE

SOLUTION_FILE = "solution.npz"
FRAMES_FILE, FILM_FILE = OPTIONAL_FILES = "corrected_frames.tif", "film.tif"
AGREEMENT_FILE = "agreement.tif"
ALWAYS_WRITTEN = (
    "iclass.tif",
    "confocal.tif",
    "class.tif",
    "phase_mask.tif",
    "mtf.tif",
    "psf.tif",
    "class_psf.tif",
    "overview.png",
    SOLUTION_FILE,
)


def result_files() -> tuple[str, ...]:
    """Every name that a result may use, beside its JSON file and its film."""
    of_models = [model.file for model in MODELS.values() if model.file]
    return *ALWAYS_WRITTEN, AGREEMENT_FILE, *of_models, FRAMES_FILE


def check_folder(
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    corrected_frames: bool = False,
    sources: Collection[Path] = (),
) -> None:
    """Raise now what saving a result of `sources` to `folder` would raise after the run."""
    target = filenames.absolute(folder)
    check_writable(target)
    check_vacant(target, overwrite=overwrite, optional=[FRAMES_FILE] * corrected_frames, sources=sources)


def check_vacant(
    target: Path, *, overwrite: bool, optional: Collection[str], sources: Collection[Path]
) -> None:
    with atomic.writing(target):
        _nearest_folder(target)
        atomic.recover(target)
        replaceable_files(target, overwrite=overwrite, optional=optional, sources=sources)


def check_writable(folder: Path) -> None:
    """Only writing tells: permission bits know nothing of Windows ACLs, quotas or read-only shares."""
    with atomic.writing(folder):
        nearest = _nearest_folder(folder)
        probe = nearest / f".iclass-probe-{os.urandom(6).hex()}"
        try:
            if nearest == folder:
                probe.touch()
                probe.unlink()
            else:  # the top of a Windows drive takes new folders, but no files
                probe.mkdir()
                probe.rmdir()
        except PermissionError as error:
            raise SaveError(
                f"{nearest} may not be written to. Check its permissions, or choose another folder."
            ) from error


def _nearest_folder(folder: Path) -> Path:
    nearest = next((place for place in (folder, *folder.parents) if os.path.lexists(place)), None)
    if nearest is None:
        raise SaveError(f"The drive {folder.anchor} was not found. Connect it, or choose another folder.")
    if not nearest.is_dir():
        raise SaveError(f"{nearest} is not a folder. Choose a folder for the result.")
    return nearest


def replaceable_files(
    folder: Path, *, overwrite: bool, optional: Collection[str], sources: Collection[Path]
) -> list[str]:
    """The earlier result's files. A file is ours only while it has the checksum that we recorded.

    `optional` are those of `OPTIONAL_FILES` that the new result has.
    """
    recorded = _recorded_checksums(folder / RESULT_FILE)
    in_use = {path.resolve() for path in sources}
    ours = []
    for name in (*result_files(), FILM_FILE):
        path, is_needed = folder / name, name in optional or name not in OPTIONAL_FILES
        if not os.path.lexists(path):
            continue
        if path.resolve() in in_use:
            if is_needed:
                raise SaveError(f"{path} is the source stack, so it is never overwritten. Save elsewhere.")
        elif recorded and path.is_file() and not path.is_symlink() and recorded.get(name) == checksum(path):
            ours.append(name)
        elif is_needed and name == FILM_FILE:  # which may have been saved on its own
            check_image(path, "TIFF", overwrite=overwrite)
            ours.append(name)
        elif is_needed:
            raise atomic.not_ours(path)
    if recorded is not None and not overwrite:
        raise ResultExistsError(f"{folder} already holds a result. Overwrite it, or choose another folder.")
    return ours


def _recorded_checksums(path: Path) -> dict[str, str] | None:
    if not os.path.lexists(path):
        return None
    if documents.format_of(path) != documents.RESULT_FORMAT:
        raise atomic.not_ours(path)
    try:
        files = documents.read_document(path).get("files")
    except InputError as error:
        raise SaveError(f"The earlier result is never overwritten unread: {error}") from error
    return files if isinstance(files, dict) else {}


@contextmanager
def rescuing(save: Callable[[Path], object], name: str) -> Iterator[None]:
    """If the block cannot save, `save` to a new temporary or home folder, and say where in the error."""
    try:
        yield
    except SaveError as error:
        for parent in (tempfile.gettempdir, Path.home):
            with suppress(OSError, RuntimeError, SaveError):
                spare = _saved_under(Path(parent()), save, name)
                break
        else:
            raise
        raise SaveError(f"{error} The result was kept in {spare}: move it from there.") from error


def _saved_under(parent: Path, save: Callable[[Path], object], name: str) -> Path:
    holder = Path(tempfile.mkdtemp(prefix="iclass-rescued-", dir=parent))
    try:
        save(holder / name)
    except SaveError:
        holder.rmdir()
        raise
    return holder / name
