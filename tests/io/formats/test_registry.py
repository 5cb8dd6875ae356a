"""The list of formats, and what hangs on it."""

import subprocess
import sys
from importlib import resources

import npe2
import pytest

from napari_iclass.errors import InputError
from napari_iclass.io.formats.registry import FORMATS
from napari_iclass.io.stack import open_stack
from tests.io.stack_forms import npy, random_frames


def test_napari_offers_the_reader_for_every_suffix():
    (reader,) = npe2.PluginManifest.from_file(
        resources.files("napari_iclass") / "napari.yaml"
    ).contributions.readers
    suffixes = [f"*{suffix}" for each in FORMATS for suffix in each.suffixes]
    assert set(reader.filename_patterns) >= {*suffixes, "*result.json", "*.nwb", "*.ims", "*.zarr.zip"}


def test_opening_one_format_imports_no_library_of_another(tmp_path):
    script = "import sys, napari_iclass; napari_iclass.open_stack(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", script, npy(tmp_path / "a.npy", random_frames())], text=True
    ).split()
    libraries = {
        "tifffile",
        "h5py",
        "scipy.io",
        "PIL",
        "nd2",
        "zarr",
        "sif_parser",
        "imageio",
        "liffile",
        "aicspylibczi",
    }
    assert "napari_iclass.io.formats.npy" in loaded
    assert not libraries.intersection(loaded)


def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    monkeypatch.delitem(sys.modules, "napari_iclass.io.formats.vendors.nikon", raising=False)
    (tmp_path / "a.nd2").write_bytes(bytes(99))
    with pytest.raises(InputError, match=r"a\.nd2 .*napari-iclass\[formats\].* pip install nd2"):
        open_stack(tmp_path / "a.nd2")
