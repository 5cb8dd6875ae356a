"""The formats that can be opened. A format's module, and its library, are imported on first use."""

import importlib
import os
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

from toolz import groupby

from napari_iclass.errors import InputError
from napari_iclass.io.files import SourceFile, reading
from napari_iclass.io.series import filenames
from napari_iclass.io.volume import Request, Volume


@dataclass(frozen=True)
class Format:
    name: str
    module: str  # below io.formats; its `read(file, request)` gets a folder's marker as the file
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()  # first bytes, which overrule the suffix
    library: str | None = None  # from the `formats` extra
    markers: tuple[str, ...] = ()  # patterns of the files that make a whole folder one recording
    hints: tuple[bytes, ...] = ()  # first bytes that tell it only where the suffix is unknown

    def reader(self, path: Path) -> ModuleType:
        try:
            return importlib.import_module(f"{__package__}.{self.module}")
        except ImportError as error:
            if self.library is None:
                raise
            raise InputError(
                f"{path} is in the {self.name} format, which needs napari-iclass[formats] ({error}). "
                f"Run: pip install {self.library}"
            ) from error


_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".stk", ".lsm")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NDTIFF_MARKER = "Full resolution/*NDTiffStack.tif"
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")

# In a folder of several formats, the earlier one is preferred.
FORMATS = (
    Format("TIFF", "tiff.reader", _TIFF_SUFFIXES, _TIFF_SIGNATURES, markers=(_NDTIFF_MARKER,)),
    Format("NumPy", "npy", (".npy",), (b"\x93NUMPY",)),
    Format("MATLAB", "matlab", (".mat",), (b"MATLAB",)),
    Format("NumPy archive", "npy", (".npz",)),
    Format("HDF5", "hdf5", (".h5", ".hdf5", ".hdf", ".he5"), hints=(_HDF5_SIGNATURE,)),
    Format("Andor SIF", "vendors.andor", (".sif",), library="sif-parser", hints=(b"Andor Technology",)),
    Format("Andor spool", "vendors.andor", (".sifx",), library="sif-parser", markers=("*.sifx",)),
    Format("Princeton SPE", "vendors.spe", (".spe",), library="imageio"),
    Format("Nikon ND2", "vendors.nikon", (".nd2",), library="nd2", hints=(b"\xda\xce\xbe\x0a",)),
    Format("Zeiss CZI", "vendors.czi", (".czi",), library="aicspylibczi", hints=(b"ZISRAWFILE",)),
    Format("Leica LIF", "vendors.lif", (".lif",), library="liffile", hints=(b"\x70\0\0\0",)),
    Format("Zarr", "ome_zarr", (".zarr",), library="zarr", markers=ZARR_MARKERS),
    Format("PNG", "pictures", (".png",), (b"\x89PNG",)),
    Format("BMP", "pictures", (".bmp",)),
    Format("JPEG", "pictures", (".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
)
_BY_SUFFIX = {suffix: each for each in FORMATS for suffix in each.suffixes}
KNOWN = ", ".join(each.name for each in FORMATS[:-1]) + f" or {FORMATS[-1].name}"


def format_by_name(path: Path) -> Format | None:
    return _BY_SUFFIX.get(path.suffix.lower())


def format_of(path: Path) -> Format | None:
    """By its name, or else by its content. A document is none, though a .fig is a MATLAB file inside."""
    if (found := format_by_name(path)) or filenames.is_metadata(path):
        return found
    with suppress(InputError), SourceFile.at(path).open() as handle:
        return _format_by_content(handle)
    return None


def _format_by_content(handle: BinaryIO) -> Format | None:
    handle.seek(0)
    start = handle.read(16)
    if found := next((each for each in FORMATS if start.startswith(each.signatures + each.hints)), None):
        return found
    if start.startswith(b"BM") and int.from_bytes(start[2:6], "little") == handle.seek(0, os.SEEK_END):
        return _BY_SUFFIX[".bmp"]
    if start.startswith(b"PK\3\4"):
        names = [Path(name) for name in zipfile.ZipFile(handle).namelist()]
        if any(name.name in ZARR_MARKERS for name in names):
            return _BY_SUFFIX[".zarr"]
        return _BY_SUFFIX[".npz"] if any(name.suffix == ".npy" for name in names) else None
    for doublings in range(16):  # HDF5 may follow a block of its writer's own, of 512 bytes, 1024, …
        handle.seek(512 << doublings)
        if handle.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
            return _BY_SUFFIX[".h5"]
    return None


def image_files(folder: Path) -> list[list[Path]]:
    """A folder's visible files of each format, in the order of preference. Unknown suffixes come last."""
    files = {path: found for path in filenames.visible_files(folder) if (found := format_of(path))}
    groups = groupby(lambda path: (not format_by_name(path), FORMATS.index(files[path])), files)
    return [groups[key] for key in sorted(groups)]


def marker_in(folder: Path) -> tuple[Format, Path] | None:
    """The format of a folder that is one recording, and the file that shows it."""
    for each in FORMATS if os.path.isdir(folder) else ():  # noqa: PTH112 (which never raises)
        with reading(folder):
            found = [path for pattern in each.markers for path in sorted(folder.glob(pattern))]
        if found := [path for path in found if not path.name.startswith("._")]:
            return each, found[0]
    return None


def can_open(path: Path) -> bool:
    return bool(marker_in(path) or image_files(path) if path.is_dir() else format_of(path))


def read_recording(path: Path, request: Request) -> Volume:
    """One file, or one folder with a marker."""
    marked = marker_in(path)
    file = SourceFile.at(marked[1] if marked else path)
    reader = (marked[0] if marked else _identify(file)).reader(path)
    with reading(path):
        return reader.read(file, request)


def _identify(file: SourceFile) -> Format:
    with file.open() as handle:
        start = handle.read(16)
        signed = next((each for each in FORMATS if start.startswith(each.signatures)), None)
        if found := signed or format_by_name(file.path) or _format_by_content(handle):
            return found
    raise InputError(unknown_format(file.path))


def unknown_format(path: Path) -> str:
    return f"{path} is not a {KNOWN} file: export the frames in one of those formats."
