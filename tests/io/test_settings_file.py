import json

import pytest

from napari_iclass import Settings, reconstruct
from napari_iclass.errors import IClassError, ResultExistsError, SaveError
from napari_iclass.io.settings_file import load_settings, save_settings
from tests.stack_files import contents, small_frames

SETTINGS = Settings(method="classic", crop=(0, 30, 2, 32), low_pass=0.7, iterations=2, memory_limit="2 GB")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_settings_come_back_however_an_editor_saved_them(encoding, newline, tmp_path):
    path = save_settings(tmp_path / "new" / "settings.json", SETTINGS, 0.03, "frames")
    path.write_text(path.read_text(), encoding, newline=newline)
    assert load_settings(path) == (SETTINGS, 0.03, "frames")


def test_a_result_gives_its_settings_but_is_not_replaced_by_them(tmp_path):
    reconstruct(small_frames(), SETTINGS).save(tmp_path, 0.4)
    assert load_settings(tmp_path) == load_settings(tmp_path / "result.json") == (SETTINGS, 0.4, "image")
    with pytest.raises(SaveError, match="never overwritten"):
        save_settings(tmp_path / "result.json", SETTINGS, overwrite=True)


def test_a_short_file_takes_the_defaults(tmp_path):
    (tmp_path / "s.json").write_text('{"settings": {"tile": 64}}')
    assert load_settings(tmp_path / "s.json") == (Settings(tile=64), None, None)


def test_only_a_settings_file_is_overwritten_and_only_with_consent(tmp_path):
    path = save_settings(tmp_path / "s.json", Settings())
    with pytest.raises(ResultExistsError):
        save_settings(path, SETTINGS)
    save_settings(path, SETTINGS, overwrite=True)
    assert load_settings(path).settings == SETTINGS
    path.write_text("mine")
    with pytest.raises(SaveError, match="never overwritten"):
        save_settings(path, SETTINGS, overwrite=True)
    assert contents(tmp_path) == {"s.json": b"mine"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not valid JSON"),
        ('{"settings": {"tile": 64,}}', "line 1, column 2[56]"),
        (b'{"name": "\xb5m"}', "UTF-8"),
        ("[" * 100_000, "not JSON"),
        ("[]", "no JSON object"),
        ('{"tile": 64}', "holds no napari-iclass settings"),
        ('{"format": "other", "settings": {}}', "format 'other'"),
        ('{"settings": {}, "sigam": 1}', "unknown key 'sigam'"),
        ('{"settings": {"tiles": 64}}', "no setting called 'tiles'"),
        ('{"settings": {"tile": 64, "tile": 32}}', "'tile' twice"),
        ('{"settings": {"low_pass": NaN}}', "low_pass.*0.01 to 1"),
        ('{"settings": {}, "sigma": true}', "sigma"),
        ('{"settings": {}, "sigma": -1}', "sigma"),
        ('{"settings": {}, "reweighting": []}', "reweighting"),
        (json.dumps({"format": "napari-iclass settings", "format_version": 5}), "newer"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_bad_file_is_named_with_its_fault(content, message, tmp_path):
    path = tmp_path / "s.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(IClassError, match=rf"s\.json.*{message}"):
        load_settings(path)


def test_letter_case_and_spaces_do_not_matter(tmp_path):
    typed = '{"Settings": {"sample": " MOVING ", "Device ": "CPU"}, "reweighting": "Image"}'
    (tmp_path / "s.json").write_text(typed)
    meant = Settings(sample="moving", device="cpu")
    assert load_settings(tmp_path / "s.json") == (meant, None, "image")
