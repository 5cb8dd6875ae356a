"""Folders and lists of files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_iclass.errors import InputError
from napari_iclass.io.series.filenames import files_named_alike
from napari_iclass.io.stack import open_dataset, open_stack
from napari_iclass.io.volume import SeveralStacksError
from tests.io import stack_forms as forms
from tests.io.stack_forms import random_frames

FRAMES, OTHERS = random_frames((2, 12, 8, 10))


def test_metadata_and_hidden_files_are_ignored(tmp_path):
    forms.numbered(tmp_path, FRAMES)
    for name in ("metadata.txt", "._frame_3.tif", ".DS_Store", "Thumbs.db", "settings.json"):
        (tmp_path / name).write_text("not an image")
    assert_array_equal(open_stack(list(tmp_path.iterdir())).frames, FRAMES)
    forms.mat5(tmp_path / "settings.mat", exposure=1.0)
    (tmp_path / "frame_99.tif").mkdir()
    stack = open_stack(tmp_path)
    assert_array_equal(stack.frames, FRAMES)
    assert (stack.name, stack.notes) == (tmp_path.name, ())


def test_a_file_listed_twice_counts_once(tmp_path):
    paths = list(forms.numbered(tmp_path, FRAMES).iterdir())
    stack = open_stack(paths + [str(path) for path in paths])
    assert_array_equal(stack.frames, FRAMES)
    assert stack.name == "frame"


def test_stray_image_is_left_out_of_a_folder_but_not_of_a_list(tmp_path):
    forms.numbered(tmp_path, FRAMES)
    forms.tiff(tmp_path / "widefield.tif", OTHERS[0])
    stack = open_stack(tmp_path)
    assert_array_equal(stack.frames, FRAMES)
    assert "widefield.tif" in stack.notes[0]
    assert_array_equal(open_stack(list(tmp_path.iterdir())).frames, [*FRAMES, OTHERS[0]])


@pytest.mark.parametrize(
    "names",
    [("run", "run_2", "run_10"), ("run", "run_X2", "run_X3"), ("run", "run (1)"), ("run", "run@0001")],
)
def test_unnumbered_file_opens_its_series(names, tmp_path):
    for name, part in zip(names, np.split(FRAMES, len(names)), strict=True):
        forms.tiff(tmp_path / f"{name}.tif", part)
    stack = open_stack(tmp_path)
    assert_array_equal(stack.frames, FRAMES)
    assert f"{len(names)} files were joined" in stack.notes[0]


def test_unnumbered_single_frames(tmp_path):
    for name, frame in zip("abc", FRAMES, strict=False):
        forms.tiff(tmp_path / f"{name}.tif", frame)
    assert_array_equal(open_stack(tmp_path).frames, FRAMES[:3])


def test_unrelated_stacks_are_joined_only_when_listed(tmp_path):
    paths = [forms.tiff(tmp_path / "beads.tif", FRAMES), forms.tiff(tmp_path / "cells.tif", OTHERS)]
    with pytest.raises(SeveralStacksError, match=r"'beads.tif' \(12×8×10\), 'cells.tif'"):
        open_stack(tmp_path)
    assert_array_equal(open_stack(tmp_path, variable="cells.tif").frames, OTHERS)
    assert_array_equal(open_stack(paths).frames, [*FRAMES, *OTHERS])


def test_previews_never_stand_in_for_stacks_that_do_not_open(tmp_path):
    forms.pictures(tmp_path, FRAMES[:2], "preview_{}.png")
    (tmp_path / "beads.tif").write_bytes(b"II*")
    with pytest.raises(InputError, match=r"beads\.tif is truncated"):
        open_stack(tmp_path)
    for name in ("beads", "cells"):
        forms.tiff(tmp_path / f"{name}.tif", FRAMES)
    with pytest.raises(SeveralStacksError):
        open_stack(tmp_path)


def test_two_series_in_one_folder(tmp_path):
    forms.numbered(tmp_path, FRAMES, "img_{}_DAPI.tif")
    forms.numbered(tmp_path, OTHERS, "img_{}_GFP.tif")
    with pytest.raises(SeveralStacksError) as raised:
        open_stack(tmp_path)
    assert raised.value.candidates == ("img_#_dapi", "img_#_gfp")
    assert_array_equal(open_stack(tmp_path, variable="img_#_gfp").frames, OTHERS)


@pytest.mark.parametrize(
    ("name", "axis"),
    [
        ("img_channel00{}_position000_time{{:09}}_z000.tif", "C"),
        ("a_{{}}_Pos{}.tif", "R"),
        ("z{}t{{}}.tif", "Z"),
    ],
)
def test_axes_in_file_names(name, axis, tmp_path):
    forms.numbered(tmp_path, FRAMES, name.format(1))
    forms.numbered(tmp_path, OTHERS, name.format(2))
    assert open_dataset(tmp_path).selections() == [{axis: 0}, {axis: 1}]
    assert_array_equal(open_stack(tmp_path, select={axis: 1}).frames, OTHERS)


def test_one_stack_for_each_channel(tmp_path):
    forms.numbered(tmp_path, [FRAMES, OTHERS[:9]], "cells_ch{}.tif")
    assert_array_equal(open_stack(tmp_path, select={"C": 0}).frames, FRAMES)
    assert_array_equal(open_stack(tmp_path, select={"C": 1}).frames, OTHERS[:9])


@pytest.mark.parametrize(("axis", "name"), [("C", "a_{}.tif"), ("Z", "a_t{}.tif")])
def test_one_file_for_each_time_point(axis, name, tmp_path):
    forms.numbered(tmp_path, np.stack([FRAMES, OTHERS], 1), name, imagej=True, metadata={"axes": axis + "YX"})
    assert_array_equal(open_stack(tmp_path, select={axis: 1}).frames, OTHERS)


def test_partial_stacks_labelled_as_slices(tmp_path):
    forms.numbered(tmp_path, np.split(FRAMES, 2), imagej=True, metadata={"axes": "ZYX"})
    assert_array_equal(open_stack(tmp_path).frames, FRAMES)


def test_label_that_repeats_the_counter_is_no_axis(tmp_path):
    assert_array_equal(open_stack(forms.numbered(tmp_path, FRAMES, "img{0}_z{0}.tif")).frames, FRAMES)


def test_second_unlabelled_counter_is_reported(tmp_path):
    forms.numbered(tmp_path, FRAMES, "run1_{}.tif")
    forms.numbered(tmp_path, OTHERS[:5], "run2_{}.tif")
    assert "Several numbers vary" in open_stack(tmp_path).notes[0]


def test_siblings(tmp_path):
    forms.numbered(tmp_path, FRAMES)
    reference = forms.tiff(tmp_path / "reference.tif", OTHERS[0])
    forms.npy(tmp_path / "frame_20.npy", OTHERS[0])
    assert files_named_alike(tmp_path / "frame_5.tif") == [tmp_path / f"frame_{i}.tif" for i in range(12)]
    assert files_named_alike(reference) == [reference]


def test_siblings_with_unique_identifiers_in_their_names(tmp_path):
    guids = ["D5F8F51A-3E85-4358-AE51-A465AF87386F", "401562CF-BD52-4C90-A944-83185F26B372"]
    paths = [forms.tiff(tmp_path / f"well_w1{guid}.tif", FRAMES[0]) for guid in guids]
    assert set(files_named_alike(paths[0])) == set(paths)


def test_folder_without_images(tmp_path):
    (tmp_path / "notes.txt").write_text("nothing")
    with pytest.raises(InputError, match="holds no TIFF"):
        open_stack(tmp_path)
