"""Guarded access to source files: no handle stays open, and every failure names the file."""

import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from napari_iclass.errors import IClassError, InputError, MemoryLimitError

SIGNATURE = "Written by napari-iclass"  # in the images that we save
_SAMPLE_BYTES = 4096
_may_change = ContextVar("may_change", default=False)
# The libraries have no type of error for a codec that they lack, only these words. Tests keep them true.
_NO_CODEC = re.compile(
    r"codec (\S+ is )?not available|unknown codec|(compression|predictor)\b.*\b(not supported|requires)"
    r"|not a known (compression|predictor)|unsupported \w+ compression|not implemented",
    re.IGNORECASE,
)


class DamagedFileError(InputError):
    """The file is empty, cut short or garbled, as the last one of an aborted recording may be."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a parser or the file system raises into one line that names `path`."""
    try:
        yield
    except IClassError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} was not found: check the path, and that its drive is connected.") from error
    except PermissionError as error:
        raise InputError(f"{path} may not be read: check its permissions.") from error
    except MemoryError as error:
        raise MemoryLimitError(f"{path} does not fit in memory: save the stack as a TIFF.") from error
    except Exception as error:  # parsers raise nearly every type on damaged bytes
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        if _NO_CODEC.search(cause):
            raise InputError(
                f"{path} needs a codec that is not installed ({cause}): save it uncompressed."
            ) from error
        raise DamagedFileError(
            f"{path} is truncated, damaged or not an image file ({cause}): copy or export it again."
        ) from error


def truncated(path: Path, detail: str) -> DamagedFileError:
    return DamagedFileError(f"{path} is truncated ({detail}): copy or export it again.")


@contextmanager
def tolerating_changes() -> Iterator[None]:
    """In this thread, read files even while they are rewritten. The caller must check what it gets."""
    token = _may_change.set(True)
    try:
        yield
    finally:
        _may_change.reset(token)


@dataclass(frozen=True, slots=True)
class SourceFile:
    """A file as it was when the stack was opened."""

    path: Path
    size: int
    modified: int
    checksum: int

    @classmethod
    def at(cls, path: Path) -> "SourceFile":
        with reading(path):
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{path} is not an ordinary file: give one folder, or a list of files.")
            if status.st_size == 0:
                raise DamagedFileError(f"{path} is empty (0 bytes): copy or export it again.")
            with path.open("rb") as handle:
                return cls(path, status.st_size, status.st_mtime_ns, _sample(handle, status.st_size))

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """A handle of the caller's own, so threads share nothing. A recording may have grown since."""
        with reading(self.path), self.path.open("rb") as handle:
            now = os.fstat(handle.fileno())
            is_kept = now.st_size > self.size or (now.st_size, now.st_mtime_ns) == (self.size, self.modified)
            if not _may_change.get() and not (is_kept and _sample(handle, self.size) == self.checksum):
                raise InputError(
                    f"{self.path} was changed, truncated or replaced after it was opened: open it again."
                )
            handle.seek(0)
            yield handle


def _sample(handle: BinaryIO, size: int) -> int:
    # Inode numbers are unstable on network and FAT drives, so a sample of the bytes stands in for them.
    handle.seek(size // 2)
    return zlib.crc32(handle.read(min(_SAMPLE_BYTES, size - size // 2)))


class Padded(io.RawIOBase):
    """A cut file, made to look whole to a library that would refuse it: zeros follow, up to `size`.

    `header` is read in place of its first bytes. The caller must work out which pixels are real.
    """

    def __init__(self, handle: BinaryIO, size: int, header: bytes = b"") -> None:
        self._handle, self._size, self._header, self._position = handle, size, header, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self._size - self._position, 0)]
        real = 0
        if self._position < self._handle.seek(0, io.SEEK_END):
            self._handle.seek(self._position)
            real = self._handle.readinto(view)  # type: ignore[attr-defined]
        view[real:] = bytes(len(view) - real)
        mended = self._header[self._position : self._position + len(view)]
        view[: len(mended)] = mended
        self._position += len(view)
        return len(view)
