"""Writing one file or folder, or a set of files in a folder, all or nothing.

A set is written in a hidden journal folder and then renamed into place, while the files that it replaces
wait in the journal. Renaming the set's last file commits it. Until then `recover` undoes every step.
"""

import errno
import json
import os
import shutil
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import filelock

from napari_iclass.errors import ResultExistsError, SaveError

Writer = Callable[[BinaryIO], object]

JOURNAL = ".iclass-saving"
_REMEDIES = {
    errno.ENOSPC: "Free some space, or choose another disk.",
    errno.EACCES: "Close it in other programs, check its permissions, or choose another place.",
}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn what the file system raises into one line that names `path`."""
    try:
        yield
    except OSError as error:
        # NumPy reports a short write with no error number.
        cause = error.strerror or f"the disk may be full: {error}"
        remedy = _REMEDIES.get(error.errno or errno.ENOSPC, "Choose another place.")
        raise SaveError(f"{path} could not be written ({cause}). {remedy}") from error


def write_synced(path: Path, write: Writer) -> None:
    with path.open("xb") as handle:
        write(handle)
        handle.flush()
        os.fsync(handle.fileno())


def check_file(
    path: Path, is_ours: Callable[[Path], bool], *, overwrite: bool, inputs: Collection[Path] = ()
) -> None:
    """Raise unless `path` is free, or is ours and may be overwritten."""
    if any(each.resolve().is_relative_to(path.resolve()) for each in inputs):
        raise SaveError(f"{path} is an input, so it is never overwritten. Choose another name.")
    with writing(path):
        if not os.path.lexists(path):
            return
        if not ((path.is_file() or path.suffix.lower() == ".zarr") and is_ours(path)):
            raise not_ours(path)
    if not overwrite:
        raise ResultExistsError(f"{path} already exists. Overwrite it, or choose another name.")


def not_ours(path: Path) -> SaveError:
    return SaveError(
        f"{path} is not as napari-iclass wrote it, so it is never overwritten. Move it, or save elsewhere."
    )


def write_file(path: Path, write: Writer, is_ours: Callable[[Path], bool], *, overwrite: bool) -> None:
    check_file(path, is_ours, overwrite=overwrite)
    with staging(path) as new:
        write_synced(new, write)


@contextmanager
def staging(path: Path) -> Iterator[Path]:
    """A hidden place to write a file or a folder, which replaces `path` if the block ends well."""
    with _stage_beside(path) as stage:
        yield stage / "new"
        if path.is_dir() and (stage / "new").is_dir():  # one rename cannot replace a folder
            path.replace(stage / "old" / path.name)
        (stage / "new").replace(path)


def remove(path: Path) -> None:
    """A file, or a folder of which a kill then leaves no half."""
    with _stage_beside(path) as stage:
        path.replace(stage / "removed")


@contextmanager
def _stage_beside(path: Path) -> Iterator[Path]:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        _clear_stages(path.parent)
        stage = path.with_name(f".iclass-{os.urandom(6).hex()}.part")
        lock = filelock.FileLock(stage.with_suffix(".lock"))
        try:
            with suppress(OSError, NotImplementedError):  # some network drives have no locks
                lock.acquire()
            (stage / "old").mkdir(parents=True)
            yield stage
        finally:
            _clear_stage(stage, lock)


def _clear_stages(folder: Path) -> None:
    """Those that killed saves left behind. A save that is still running holds its stage's lock."""
    for stage in folder.glob(f".iclass-{'[0-9a-f]' * 12}.part"):
        with suppress(OSError, NotImplementedError):
            lock = filelock.FileLock(stage.with_suffix(".lock"))
            lock.acquire(blocking=False)
            _clear_stage(stage, lock)


def _clear_stage(stage: Path, lock: filelock.BaseFileLock) -> None:
    try:
        if stage.is_dir() and not stage.is_symlink():
            for earlier in stage.glob("old/*"):
                if not os.path.lexists(place := stage.with_name(earlier.name)):
                    earlier.replace(place)
            shutil.rmtree(stage, ignore_errors=True)
        else:
            stage.unlink(missing_ok=True)
    finally:
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


class Transaction:
    """New files for a folder, which stay out of sight until `commit`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._journal = folder, folder / JOURNAL
        self._names: list[str] = []
        for part in ("new", "old"):
            (self._journal / part).mkdir(parents=True)

    def add(self, name: str, write: Writer) -> Path:
        path = self._journal / "new" / name
        write_synced(path, write)
        self._names.append(name)
        return path

    def commit(self, replacing: Sequence[str]) -> None:
        """Put the new files in place, the last one added last, and drop those in `replacing`."""
        folder, journal, last = self._folder, self._journal, self._names[-1]
        write_synced(journal / "draft", lambda handle: handle.write(json.dumps(self._names).encode()))
        (journal / "draft").replace(journal / "plan")
        _sync(journal / "new", journal, folder)
        for name in replacing:
            if name != last:
                (folder / name).replace(journal / "old" / name)
        for name in self._names[:-1]:
            (journal / "new" / name).replace(folder / name)
        _sync(journal / "old", folder)
        (journal / "new" / last).replace(folder / last)
        _sync(folder)


@contextmanager
def transaction(folder: Path) -> Iterator[Transaction]:
    """Sole use of `folder`, which is left as it was unless the transaction is committed."""
    with writing(folder):
        created = [place for place in (folder, *folder.parents) if not os.path.lexists(place)]
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with _locked(folder):
                _roll_back(folder)
                _clear_stages(folder)
                try:
                    yield Transaction(folder)
                finally:
                    _roll_back(folder)
        finally:
            with suppress(OSError):  # only empty ones go, so the lock's file must be gone first
                for place in created:
                    place.rmdir()


def recover(folder: Path) -> None:
    """Undo a save that was killed while it moved its files, or wait for a live one to end."""
    if os.path.lexists(folder / JOURNAL / "plan"):
        with writing(folder), _locked(folder):
            _roll_back(folder)


def _roll_back(folder: Path) -> None:
    """Each step reverses one rename, so this too may be killed and run again."""
    journal = folder / JOURNAL
    if not os.path.lexists(journal):
        return
    new, old, plan = journal / "new", journal / "old", journal / "plan"
    if any(part.is_symlink() for part in (journal, new, old)):
        raise not_ours(journal)
    if plan.exists():
        try:
            *others, last = (Path(name).name for name in json.loads(plan.read_bytes()))
        except (TypeError, ValueError):
            raise not_ours(journal) from None
        if (new / last).exists():
            for name in others:
                if not (new / name).exists():
                    _withdraw(folder / name, new / name, plan)
            for earlier in sorted(old.iterdir()):
                if not os.path.lexists(folder / earlier.name):
                    earlier.replace(folder / earlier.name)
            _sync(folder)
        plan.unlink()
    shutil.rmtree(journal)


def _withdraw(placed: Path, staged: Path, plan: Path) -> None:
    """Ours were all written before the plan: a later file is the user's, made since the kill."""
    if placed.is_file() and placed.stat().st_mtime_ns <= plan.stat().st_mtime_ns:
        placed.replace(staged)
    else:
        staged.touch()


def _sync(*folders: Path) -> None:
    """So that renames survive a power cut in order. Windows and some network drives cannot do this."""
    for folder in folders:
        with suppress(OSError), _opened(folder, os.O_RDONLY) as descriptor:
            os.fsync(descriptor)


@contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """A lock that leaves no file behind, and that the system frees if its holder is killed."""
    if sys.platform == "win32":
        with filelock.FileLock(folder / ".iclass-lock"):
            yield
    else:  # here filelock would leave its file, and the folder itself can be locked
        import fcntl

        with _opened(folder, os.O_RDONLY) as descriptor:
            with suppress(OSError):  # some network drives have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
