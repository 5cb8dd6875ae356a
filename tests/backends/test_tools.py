"""`napari-iclass info` and `napari-iclass bench`. Nothing here depends on how long anything takes."""

import itertools
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import napari_iclass
from napari_iclass import Settings, textbook
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.devices import select_backend
from napari_iclass.backends.fft import ScipyFft
from napari_iclass.cli import main
from napari_iclass.commands.support import timing
from tests.backends.scenes import beads

SMALL_BENCH = ["bench", "--frames", "12", "--size", "64", "--iterations", "2"]
ROWS = ["FFT floor", "classic iteration", "robust iteration", "finished image"]


def info(capsys):
    assert main(["info"]) == 0
    return dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())


def timed_rows(output):
    return re.findall(r"^  (\w\D+?) +[\d.]+ m?s ", output, re.MULTILINE)


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


def test_info_without_cupy_or_ducc0_says_what_to_install(no_cupy, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ducc0", None)
    rows = info(capsys)
    assert (rows["napari-iclass"], rows["numpy"]) == (napari_iclass.__version__, np.__version__)
    assert re.fullmatch(r"[\d.]+ [MG]B free of [\d.]+ GB", rows["memory"])
    assert re.fullmatch(r"CPU \(\d+ threads?, scipy.fft\).*pip install ducc0", rows["cpu"])
    assert re.match(r"unusable: CuPy is not installed.*pip install", rows["cuda"])
    assert rows["auto"] == "uses cpu"


def test_info_lists_each_card(stand_in, capsys):
    stand_in.cards[0].capacity = 0
    rows = info(capsys)
    assert rows["cuda:0"].startswith("unusable: cuda:0 has no free memory")
    assert rows["cuda:1"] == "GPU 1 (Stand-in), 1.0 GB free of 1.0 GB"
    assert rows["auto"] == "uses cuda:1"


def test_bench_times_the_cpu_and_says_why_no_card(no_cupy, capsys):
    assert main(SMALL_BENCH) == 0
    output = capsys.readouterr().out
    assert timed_rows(output) == ROWS
    assert "12 simulated frames of shaking beads, 64×64" in output
    assert re.search("^cuda +unusable: CuPy is not installed", output, re.MULTILINE)
    assert re.search(rf"^numpy +{np.__version__}$", output, re.MULTILINE)
    stages = re.findall(r"^    (\D+?) +[\d.]+ m?s$", output, re.MULTILINE)
    assert {"reading frames", "aligning frames", "iterating", "finishing"} <= set(stages)


def test_bench_compares_a_card_with_the_cpu_and_leaves_it_empty(card, capsys):
    assert main([*SMALL_BENCH, "--device", "cuda"]) == 0
    output = capsys.readouterr().out
    assert timed_rows(output) == ["first run", *ROWS]
    assert re.findall(r"^([CG]PU).*, driver for CUDA 1\d\.\d$", output, re.MULTILINE) == ["GPU"]
    assert float(re.search(r"agrees with the CPU.*differ by ([\d.]+)%", output)[1]) < 0.2
    assert card.held() == 0


def test_bench_fails_a_card_whose_image_is_wrong(stand_in, capsys):
    transform = stand_in.fft.irfft2
    stand_in.fft.irfft2 = lambda *arguments, **keywords: transform(*arguments, **keywords)[..., ::-1].copy()
    assert main([*SMALL_BENCH, "--device", "cuda"]) == 1
    assert "DISAGREES with the CPU" in capsys.readouterr().out


def test_bench_goes_on_past_a_card_that_is_too_small(stand_in, capsys):
    stand_in.cards[0].capacity = 20_000
    assert main(SMALL_BENCH) == 1
    output = capsys.readouterr().out
    assert timed_rows(output) == [*ROWS, "first run", *ROWS]
    assert "failed: GPU 0 (Stand-in) has too little free memory" in output


def test_bench_refuses_an_unusable_device_at_once(no_cupy, capsys):
    assert main(["bench", "--device", "cuda"]) == 1
    output, errors = capsys.readouterr()
    assert not output
    assert errors.startswith("Error: No GPU: CuPy is not installed")


@pytest.mark.parametrize("option", ["--frames=1", "--size=big", "--size=-64", "--iterations=0"])
def test_bench_names_a_bad_option_and_its_range(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["bench", option])
    assert re.search(rf"{option.partition('=')[0]}: give a whole number from \d+ to", capsys.readouterr().err)


@pytest.mark.parametrize("method", ["robust", "classic"])
def test_only_iterations_over_all_frames_are_timed(method, monkeypatch):
    """On a clock that moves by one for each frame that an iteration uses."""
    clock, iterate = [0], timing.iterate

    def counted(frames, settings):
        for step in iterate(frames, settings):
            clock[0] += step.frames
            yield step

    monkeypatch.setattr(timing, "iterate", counted)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    assert timing.iteration_seconds(beads(), Settings(method=method, iterations=5, device="cpu")) == 24


def test_the_hosts_floor_is_two_transforms_for_each_frame():
    forward, inverse = itertools.count(), itertools.count()

    class Counting(ScipyFft):
        def conjugate_forward_into(self, image, out):
            next(forward)

        def unnormalised_inverse_into(self, spectrum, out):
            next(inverse)

    timing.floor_seconds(CpuBackend(Counting()), 7, (128, 128), repeats=1)
    assert next(forward) == next(inverse) == 2 * 7  # with the warm-up


def test_a_cards_floor_covers_each_frame_once(card, monkeypatch):
    monkeypatch.setattr("napari_iclass.backends.cuda.BATCH_PIXELS", 3 * 16 * 18)
    backend, batches = select_backend("cuda"), []
    forward = backend.fft.forward
    backend.fft.forward = lambda frames: batches.append(len(frames)) or forward(frames)
    timing.floor_seconds(backend, 7, (16, 16), repeats=1)
    assert batches == [3, 3, 1] * 2


@pytest.mark.parametrize("card", [pytest.param("real", marks=pytest.mark.gpu)], indirect=True)
def test_the_textbook_takes_cupy_arrays(card, monkeypatch):
    cupy = sys.modules["cupy"]
    for name in ("fft2", "ifft2"):  # a simulated GPU has only real transforms
        on_host = getattr(np.fft, name)
        monkeypatch.setattr(cupy.fft, name, lambda array, on_host=on_host: cupy.asarray(on_host(array.get())))
    frames = np.random.default_rng(0).random((6, 16, 16), np.float32)
    image, _ = textbook.iclass(cupy.asarray(frames), iterations=3)
    np.testing.assert_allclose(image.get(), textbook.iclass(frames, iterations=3)[0], rtol=1e-2)
