"""The examples of the README and the manual, and the scripts that make their pictures."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import tifffile
from PIL import Image

import napari_iclass
from napari_iclass import Settings
from napari_iclass.cli import main
from napari_iclass.core.judge.words import WORDS
from tests.io.stack_forms import mat73
from tests.scenes import recorded

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.parametrize("name", sorted(name for name, text in PAGES.items() if EXAMPLE.search(text)))
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("beads.tif", recorded().frames)
    variables = {}
    for language, code in EXAMPLE.findall(PAGES[name]):
        if language == "python":
            exec(compile(code, name, "exec"), variables)
            continue
        for line in re.findall(r"^\$ (.*)", code, re.MULTILINE):
            program, *arguments = shlex.split(line, comments=True)
            assert program == "napari-iclass"
            assert main(arguments) == 0, line


def test_the_commands_for_the_authors_data_run_on_a_simulation_in_its_layout(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sample = recorded(frames=150, shape=(64, 64), halo=6)
    for number, frames in enumerate([sample.without_scatterer().frames[:100], sample.frames]):
        mat73(
            tmp_path / f"fig3def_Run{number}.mat", {"compression": 3}, I_cam=frames.transpose(1, 2, 0) * 1.0
        )
    for line in re.findall(r"^\$ napari-iclass (.*fig3def.*)", PAGES["paper.md"], re.MULTILINE):
        assert main(shlex.split(line)) == 0, line
    scores = re.findall(r"orrelation[^\d]*(\d\.\d+)", capsys.readouterr().out)
    assert len(scores) == 2
    assert min(map(float, scores)) > 0.85


def test_the_api_page_shows_every_public_name_and_setting():
    shown = {path.rpartition(".")[2] for path in re.findall(r"^::: (\S+)", PAGES["api.md"], re.MULTILINE)}
    assert [name for name in napari_iclass.__all__ if name not in shown] == ["IClassError"]
    assert all(field.description for field in Settings.model_fields.values())


def test_the_papers_figures_show_bars_that_only_iclass_resolves():
    example = runpy.run_path(str(ROOT / "examples/paper_figures.py"))
    confocal, corrected, widefield, bars = example["resolve_bars"](128)
    assert example["dip"](bars, corrected) > 0.25
    assert max(example["dip"](bars, image) for image in (confocal, widefield)) < 0.05


@pytest.mark.parametrize(
    ("script", "arguments", "pictures"),
    [
        ("examples/paper_figures.py", "--size 64 -o .", 3),
        ("benchmarks/frame_count.py", "--size 48 --seeds 1 --counts 5 12 -o plot.png", 1),
    ],
)
def test_the_scripts_draw_their_pictures(script, arguments, pictures, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
    runpy.run_path(str(ROOT / script), run_name="__main__")
    paths = list(tmp_path.glob("*.png"))
    assert len(paths) == pictures
    for path in paths:
        with Image.open(path) as picture:
            assert picture.entropy() > 1


def test_troubleshooting_lists_every_cause():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("src/napari_iclass/core/**/*.py"))
    causes = {*re.findall(r'(?:Doubt|Fault)\(\s*"(\w+)"', source)}
    causes |= WORDS.keys()
    assert len(causes) > 30
    rows = "".join(re.findall(r"^\| (`[^|]+)\|", PAGES["troubleshooting.md"], re.MULTILINE))
    assert [cause for cause in causes if f"`{cause}`" not in rows] == []
