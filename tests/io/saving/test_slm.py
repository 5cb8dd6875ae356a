from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from napari_iclass.core.imaging.pupil import Pupil
from napari_iclass.errors import ResultExistsError, SaveError, SettingsError
from napari_iclass.io.saving.slm import Slm, save_slm_patterns, slm_patterns

SLM = Slm((120, 200), centre=(55, 130.5), diameter=100)


def aberration(y, x):
    """Several turns of defocus, astigmatism and trefoil over the unit disc, with no mean slope."""
    return 9 * (y * y + x * x) + 4 * x * y + 3 * (x**3 - 3 * x * y * y)


def pupil_with(tilt=0, shape=(160, 211), radius=0.2):
    y, x = np.meshgrid(*(np.fft.fftshift(np.fft.fftfreq(side)) / radius for side in shape), indexing="ij")
    field = (np.hypot(y, x) <= 1) * np.exp(1j * (aberration(y, x) + tilt * (x - y / 2)))
    return Pupil(field.astype(np.complex64), radius, 0.05, True, 2)


@pytest.mark.parametrize("tilt", [0, 25])
def test_the_patterns_cancel_the_wavefront_and_its_twin_without_tilt(tilt):
    y, x = (np.indices(SLM.shape) - np.array(SLM.centre)[:, None, None]) / 50
    inside = np.hypot(y, x) <= 1
    wavefronts = aberration(y, x), -aberration(-y, -x)
    for pattern, wavefront in zip(slm_patterns(pupil_with(tilt), SLM), wavefronts, strict=True):
        left = np.angle(np.exp(1j * (wavefront + pattern / 255 * 2 * np.pi)))
        assert np.abs(left[np.hypot(y, x) < 0.95]).max() < 0.15
        assert np.abs(np.exp(1j * left[inside]).mean()) > 0.99
        assert not pattern[~inside].any()


@pytest.mark.parametrize("two_pi", [140, 203.5, 256, 290])
@pytest.mark.parametrize("sign", [1, -1])
def test_any_panel_focuses_once_its_sign_and_its_level_of_two_pi_are_given(two_pi, sign):
    y, x = (np.indices(SLM.shape) - np.array(SLM.centre)[:, None, None]) / 50

    def strehl(slm):
        fields = np.exp(
            1j * (aberration(y, x) + sign * 2 * np.pi / two_pi * np.array(slm_patterns(pupil_with(), slm)))
        )
        return max(np.abs(fields[:, np.hypot(y, x) <= 1].mean(1)) ** 2)

    assert strehl(replace(SLM, two_pi=two_pi, invert=sign < 0)) > 0.97
    assert strehl(replace(SLM, two_pi=two_pi, invert=sign > 0)) < 0.1


def test_a_bmp_leaves_its_reserved_bytes_at_zero_and_an_earlier_one_is_still_ours(tmp_path):
    path = tmp_path / "mask.bmp"
    Image.new("L", (4, 4)).save(path)
    path.write_bytes(path.read_bytes()[:6] + b"iCLS" + path.read_bytes()[10:])
    save_slm_patterns(path, pupil_with(), SLM, overwrite=True)
    assert path.read_bytes()[6:10] == bytes(4)


def test_by_default_the_pupil_fills_the_middle_of_the_panel():
    rows, columns = np.nonzero(slm_patterns(pupil_with(), Slm((120, 200)))[0])
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (0, 119, 40, 159)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (((120, 200), None, 121), "does not fit.*at most 120"),
        (((120, 200), (20, 100), 60), "does not fit.*at most 41"),
        (((120, 200), (150, 100)), "centre"),
        (((120, 200), (60, np.nan)), "centre"),
        (((120, 200), None, np.nan), "diameter"),
        (((120, 200), None, 0), "diameter"),
        (((120.5, 200),), "size"),
        (((120,),), "size"),
        (((120, 200), None, None, 0), "level of 2π"),
        (((120, 200), None, None, np.nan), "level of 2π"),
    ],
)
def test_a_pupil_that_does_not_fit_the_panel_is_refused(arguments, words):
    with pytest.raises(SettingsError, match=words):
        Slm(*arguments)


@pytest.mark.parametrize("suffix", ["png", "bmp"])
def test_the_files_are_8_bit_and_overwritten_only_when_asked(tmp_path, suffix):
    path = tmp_path / f"mask.{suffix}"
    paths = save_slm_patterns(path, pupil_with(), Slm((30, 30)))
    assert [each.name for each in paths] == [f"mask.{suffix}", f"mask_twin.{suffix}"]
    with pytest.raises(ResultExistsError):
        save_slm_patterns(path, pupil_with(), SLM)
    save_slm_patterns(path, pupil_with(), SLM, overwrite=True)
    for each, pattern in zip(paths, slm_patterns(pupil_with(), SLM), strict=True):
        with Image.open(each) as picture:
            assert (picture.mode, picture.format) == ("L", suffix.upper())
            np.testing.assert_array_equal(picture, pattern)


@pytest.mark.parametrize("suffix", ["png", "bmp"])
def test_nothing_is_written_if_a_users_file_is_in_the_way(tmp_path, suffix):
    theirs = tmp_path / f"mask_twin.{suffix}"
    Image.new("L", (4, 4)).save(theirs)
    before = theirs.read_bytes()
    with pytest.raises(SaveError, match="never overwritten"):
        save_slm_patterns(tmp_path / f"mask.{suffix}", pupil_with(), SLM, overwrite=True)
    assert (list(tmp_path.iterdir()), theirs.read_bytes()) == ([theirs], before)


def test_other_formats_and_unfitted_pupils_are_refused(tmp_path):
    with pytest.raises(SaveError, match=r"\.png or \.bmp"):
        save_slm_patterns(tmp_path / "mask.jpg", pupil_with(), SLM)
    with pytest.raises(SaveError, match="None of 2 starts fitted"):
        save_slm_patterns(tmp_path / "mask.png", replace(pupil_with(), fitted=False), SLM)
    assert not list(tmp_path.iterdir())
