"""Every reason that a card is passed over: `auto` notes it and uses the CPU, `cuda` fails with it."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from napari_iclass import Settings, iterate, reconstruct
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.devices import COMPILING, gpus, select_backend
from napari_iclass.errors import DeviceError
from tests.backends.scenes import SPECTRUM_BYTES, beads, settings
from tests.backends.stand_in.machine import CompileException, CUDARuntimeError

INSTALL = r'pip install "cupy-cuda13x\[ctk\]"'
REPLACE = f"pip uninstall cupy .*cupy-cuda12x cupy-cuda13x, and then: {INSTALL}"
OLD_DRIVER = "cudaErrorInsufficientDriver: CUDA driver version is insufficient for CUDA runtime version"


def raising(kind, message):
    def fail(*arguments, **keywords):
        raise kind(message)

    return fail


def no_cupy(stand_in, monkeypatch, folder):
    monkeypatch.setitem(sys.modules, "cupy", None)


def broken_cupy(source):
    def damage(stand_in, monkeypatch, folder):
        (folder / "cupy.py").write_text(source)
        monkeypatch.syspath_prepend(folder)
        monkeypatch.delitem(sys.modules, "cupy")

    return damage


def driver(error, version=13000):
    def damage(stand_in, monkeypatch, folder):
        stand_in.cupy.cuda.runtime.getDeviceCount = raising(CUDARuntimeError, error)
        stand_in.cupy.cuda.runtime.driverGetVersion = lambda: version

    return damage


def replaced(module, name, value):
    return lambda stand_in, monkeypatch, folder: setattr(getattr(stand_in, module), name, value)


def every_card(name, value):
    def damage(stand_in, monkeypatch, folder):
        for card in stand_in.cards:
            setattr(card, name, value)

    return damage


def unnormalised_wrongly(stand_in, monkeypatch, folder):
    transform = stand_in.fft.rfft2
    stand_in.fft.rfft2 = lambda *arguments, **keywords: transform(*arguments, **keywords) * 1.01


REASONS = {
    "no CuPy": (no_cupy, f"CuPy is not installed.*{INSTALL}"),
    "CuPy fails to import": (
        broken_cupy("raise ImportError('Failed to import CuPy.\\n\\nlibcudart.so is missing')"),
        rf"CuPy does not load \(Failed to import CuPy. libcudart.so is missing\).*{REPLACE}",
    ),
    "CuPy lacks a dependency": (
        broken_cupy("import no_such_pathfinder"),
        "does not load.*no_such_pathfinder",
    ),
    "the remains of CuPy": (broken_cupy(""), f"CuPy does not load.*{REPLACE}"),
    "old CuPy": (replaced("cupy", "__version__", "14.0.1"), f"CuPy 14.0.1 is older than 14.1.*{REPLACE}"),
    "no driver": (driver(OLD_DRIVER, 0), "there is no NVIDIA driver.*install"),
    "CUDA 12 driver": (
        driver(OLD_DRIVER, 12040),
        r'for CUDA 12, is too old.*uninstall.*"cupy-cuda12x\[ctk\]"$',
    ),
    "CUDA 11 driver": (driver(OLD_DRIVER, 11080), r"for CUDA 11, is too old.*Update the driver\.$"),
    "broken driver": (driver("cudaErrorUnknown: unknown error"), "driver does not work.*cudaErrorUnknown"),
    "hidden cards": (driver("cudaErrorNoDevice: none detected"), "sees no GPU.*CUDA_VISIBLE_DEVICES"),
    "no cards": (lambda stand_in, *_: stand_in.cards.clear(), "sees no GPU"),
    "no NVRTC": (
        replaced("cupy", "multiply", raising(RuntimeError, "Failure finding libnvrtc.so.13")),
        rf"library is missing.*\(Failure finding libnvrtc.so.13\)\. Run: {REPLACE}",
    ),
    "no cuFFT": (
        replaced("fft", "get_fft_plan", raising(ImportError, "libcufft.so.12: cannot open")),
        f"library is missing.*libcufft.*{REPLACE}",
    ),
    "old card": (
        replaced("cupy", "multiply", raising(CompileException, "invalid value for --gpu-architecture")),
        "does not suit cuda:0.*gpu-architecture.*cupy-cuda12x for an older driver or GPU",
    ),
    "full card": (every_card("capacity", 1000), "cuda:0 has no free memory"),
    "reserved card": (
        every_card("fault", lambda: CUDARuntimeError("cudaErrorDevicesUnavailable: busy")),
        "cuda:0 is reserved by another program",
    ),
    "wrong answers": (unnormalised_wrongly, "cuda:0 gives wrong answers"),
}


@pytest.mark.parametrize("reason", REASONS)
def test_auto_notes_the_reason_and_cuda_fails_with_it(stand_in, monkeypatch, tmp_path, reason):
    damage, message = REASONS[reason]
    damage(stand_in, monkeypatch, tmp_path)
    backend = select_backend("auto")
    assert isinstance(backend, CpuBackend)
    assert len(backend.note.splitlines()) == 1
    for device in ("cuda", "cuda:0"):
        with pytest.raises(DeviceError, match=f"^No GPU: .*{message}") as caught:
            select_backend(device)
        assert str(caught.value) == backend.note


def test_the_reason_reaches_the_user_of_a_run(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    step = next(iterate(beads()))
    assert step.device.startswith("CPU")
    assert "CuPy is not installed" in step.device_note
    with pytest.raises(DeviceError, match="CuPy is not installed"):
        next(iterate(beads(), Settings(device="cuda")))


def test_a_working_card_is_chosen_and_its_trial_leaves_nothing(card):
    backend = select_backend("auto")
    assert (backend.description[:3], backend.note) == ("GPU", "")
    assert len(card.plans) == 2
    assert card.held() == 0


def test_a_card_that_is_not_there_is_refused(stand_in):
    with pytest.raises(DeviceError, match=r"no cuda:2\. Set the device to cuda:0 to cuda:1\."):
        select_backend("cuda:2")


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_an_unusable_first_card_gives_way_to_the_second(stand_in, device):
    stand_in.cards[0].capacity = 0
    assert select_backend(device).description == "GPU 1 (Stand-in)"
    assert [(name, isinstance(card, str)) for name, card in gpus()] == [("cuda:0", True), ("cuda:1", False)]


def test_a_reserved_first_card_does_not_keep_the_second_from_working(stand_in):
    stand_in.cards[0].fault = lambda: CUDARuntimeError("cudaErrorDevicesUnavailable: busy")
    assert reconstruct(beads(), settings("auto", iterations=1)).device == "GPU 1 (Stand-in)"


def test_the_second_card_makes_no_context_on_the_first_in_any_thread(stand_in):
    step = next(iterate(beads(), settings("cuda:1")))
    with ThreadPoolExecutor(1) as viewer:
        viewer.submit(step.preview).result()
    del step
    assert [card.has_context for card in stand_in.cards] == [False, True]


def test_a_thread_that_works_with_another_card_keeps_it(stand_in):
    stand_in.Device(0).use()
    reconstruct(beads(), settings("cuda:1", iterations=1))
    assert stand_in.thread.current == 0


def test_auto_passes_over_cards_that_cannot_hold_a_frame(stand_in):
    stand_in.cards[0].capacity = 30 * SPECTRUM_BYTES
    assert next(iterate(beads())).device == "GPU 1 (Stand-in)"
    stand_in.cards[1].capacity = 30 * SPECTRUM_BYTES
    step = next(iterate(beads()))
    assert step.device.startswith("CPU")
    assert step.device_note.startswith(
        "No GPU: GPU 0 (Stand-in) has too little free memory for even one frame"
    )
    assert next(iterate(beads(), Settings(tile=32, iterations=1))).device == "GPU 0 (Stand-in)"


@pytest.mark.parametrize("device", ["auto", "cuda:1", "cpu"])
def test_the_progress_says_that_kernels_are_compiled_before_any_is_launched(stand_in, device):
    stages = []
    next(
        iterate(
            beads(), settings(device), progress=lambda stage, *_: stages.append((stage, stand_in.launches))
        )
    )
    if device == "cpu":
        assert COMPILING not in dict(stages)
    else:
        assert stages[0] == (COMPILING, 0)
        assert stages[-1][0] == COMPILING  # and stays so during the first iteration


def test_the_cpu_never_touches_cupy(stand_in):
    stand_in.cupy.cuda.runtime.getDeviceCount = raising(AssertionError, "CuPy was asked")
    assert select_backend("cpu").note == ""
    assert stand_in.launches == 0
