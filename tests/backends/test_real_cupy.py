"""What the real CuPy can confirm without a card. Skipped unless it is installed, with its [ctk] extra."""

import gc
import inspect
import re
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from napari_iclass.backends import cuda
from napari_iclass.backends.cuda_fft import CudaFft
from napari_iclass.backends.cuda_memory import GpuMemory
from napari_iclass.backends.devices import select_backend
from napari_iclass.cli import main
from napari_iclass.errors import DeviceError
from tests.backends.stand_in import StandIn, arrays, kernels, machine

cupy = pytest.importorskip("cupy")
cupyx_fft = pytest.importorskip("cupyx.scipy.fft")


def members(ours, theirs, path):
    """Everything public that the stand-in offers, with CuPy's counterpart."""
    for name, value in vars(ours).items():
        if isinstance(value, SimpleNamespace):
            yield from members(value, getattr(theirs, name), f"{path}.{name}")
        elif not name.startswith("_"):
            yield f"{path}.{name}", value, getattr(theirs, name)


def parameter_names(function):
    """Compiled functions state their signature only in the first line of their documentation."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        listed = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        listed = re.sub(r"=(\(\)|[^,]*)", "", listed)
        return [
            part.split()[-1].lstrip("*") for part in listed.split(",") if part.strip() not in ("", "self")
        ]


STAND_IN = StandIn()
OFFERED = {
    path: pair
    for ours, theirs, name in (
        (STAND_IN.cupy, cupy, "cupy"),
        (STAND_IN.fft, cupyx_fft, "cupyx.scipy.fft"),
        (arrays.ndarray, cupy.ndarray, "cupy.ndarray"),
        (machine.MemoryPool, cupy.cuda.MemoryPool, "cupy.cuda.MemoryPool"),
    )
    for path, *pair in members(ours, theirs, name)
}


@pytest.mark.parametrize("path", OFFERED)
def test_the_stand_in_offers_only_what_cupy_does(path):
    ours, theirs = OFFERED[path]
    if isinstance(theirs, cupy.ufunc):
        assert theirs.nin == getattr(np, path.rpartition(".")[2]).nin
    elif isinstance(ours, type) and issubclass(ours, Exception):
        assert ours.__base__ is theirs.__base__
    elif callable(ours) and ours is not arrays.ndarray:
        real = parameter_names(theirs)
        offered = [each for each in inspect.signature(ours).parameters.values() if each.name != "self"]
        if path.startswith("cupy.ndarray.") and offered and offered[0].name == "a":
            del offered[0]  # one function serves as cupy.sum and as ndarray.sum
        positional = [each.name for each in offered if each.kind is not each.KEYWORD_ONLY]
        assert positional == real[: len(positional)]
        assert {each.name for each in offered} <= set(real)
    else:
        assert callable(theirs) == callable(ours)


def test_the_stand_ins_operators_exist():
    python_own = {"__module__", "__doc__", "__slots__"}
    operators = {name for name in vars(arrays.ndarray) if name.startswith("__")} - python_own
    assert {"__imul__", "__float__"} <= operators <= set(dir(cupy.ndarray))


def test_a_plan_is_called_as_the_stand_ins_is():
    from cupy.cuda import cufft

    assert parameter_names(cufft.PlanNd.fft) == parameter_names(kernels.Plan.fft)


def test_memory_errors_are_known_by_their_real_text():
    from cupy.cuda import cufft

    runtime_code, _, cufft_code = cuda.OUT_OF_MEMORY
    assert runtime_code in str(cupy.cuda.runtime.CUDARuntimeError(2))
    assert cufft_code in str(cufft.CuFFTError(2))
    assert cuda.PERHAPS_OUT_OF_MEMORY in str(cufft.CuFFTError(5))
    assert "cudaErrorDevicesUnavailable" in str(cupy.cuda.runtime.CUDARuntimeError(46))
    assert "cudaErrorNoDevice" in str(cupy.cuda.runtime.CUDARuntimeError(100))
    for error in (cufft.CuFFTError, cupy.cuda.driver.CUDADriverError, cupy.cuda.nvrtc.NVRTCError):
        assert issubclass(error, RuntimeError)


def compile_kernel(name, architecture, contiguous=False):
    """The source that CuPy generates for a call on a batch, compiled as CuPy would compile it."""
    from cupy._core import _carray, _kernel, _reduction, _scalar, core

    kernel = cuda.summing_kernel(cupy, name)
    ranks = (2, 1) if contiguous else (3, 2)  # CuPy merges the axes of an image where it can
    array, indexer, scalar = 1, 2, 3
    arguments = (
        *(
            _kernel._ArgInfo(array, cupy.ndarray, p.dtype, ranks[0], contiguous, True)
            for p in kernel.in_params
        ),
        _kernel._ArgInfo(array, cupy.ndarray, kernel.out_params[0].dtype, ranks[1], contiguous, True),
        *(_kernel._ArgInfo(indexer, _carray.Indexer, None, rank, True, True) for rank in ranks),
        _kernel._ArgInfo(scalar, _scalar.CScalar, np.dtype("int32"), 0, True, True),
    )
    types = _kernel._TypeMap((("IndexT", np.dtype("int32")),))
    source = _reduction._ReductionKernel_get_cached_function_code(
        *(kernel.nin, kernel.nout, kernel._params, arguments, types, kernel.name, 512),
        *(kernel.reduce_type, kernel.identity, kernel.map_expr, kernel.reduce_expr, kernel.post_map_expr),
        *(kernel.preamble, kernel.options),
    )
    compiler, binaries = cupy.cuda.compiler, []

    def compile_only(source, options, *arguments, **keywords):
        binaries.append(compiler.compile_using_nvrtc(source, (*options, "-ftz=true"), str(architecture))[0])

    # Only what needs a card is replaced: asking for its architecture, and loading the binary on it.
    target = f"-arch=sm_{architecture}", "cubin"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "_get_arch_for_options_for_nvrtc", lambda arch: target)
        patch.setattr(compiler, "_compile_module_with_cache", compile_only)
        core.compile_with_cache(source)
    return binaries[0]


@pytest.mark.parametrize("name", cuda.KERNELS)
@pytest.mark.parametrize(("generation", "contiguous"), [(min, False), (max, True)])
def test_nvrtc_compiles_the_kernels(name, generation, contiguous):
    binary = compile_kernel(name, generation(cupy.cuda.nvrtc.getSupportedArchs()), contiguous)
    assert binary.startswith(b"\x7fELF")
    assert name.encode() in binary


def test_nvrtc_would_refuse_a_wrong_kernel(monkeypatch):
    monkeypatch.setitem(cuda.KERNELS, "wrong", ("complex64 x", "float32 total", "x.conjugate()"))
    with pytest.raises(cupy.cuda.compiler.CompileException, match="conjugate"):
        compile_kernel("wrong", max(cupy.cuda.nvrtc.getSupportedArchs()))


class AddressesOnly:
    """A pool of addresses with no memory behind them. Real arrays can be made and sliced in it."""

    def __init__(self):
        self.blocks, self.left_when_emptied = weakref.WeakSet(), []

    def malloc(self, size):
        block = type("Block", (), {"ptr": 512})()
        self.blocks.add(block)
        return block

    def free_all_blocks(self):
        self.left_when_emptied.append(len(self.blocks))


@pytest.fixture
def pool(monkeypatch):
    pool = AddressesOnly()
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    monkeypatch.setattr(cupy.cuda, "Device", STAND_IN.Device)
    monkeypatch.setattr(cupy.cuda.driver, "ctxGetCurrent", STAND_IN.ctxGetCurrent)
    return pool


@pytest.mark.parametrize("in_a_cycle", [False, True])
def test_real_arrays_empty_the_pool_after_their_backend_has_gone(pool, in_a_cycle):
    memory = GpuMemory(cupy, 0)
    with cupy.cuda.using_allocator(memory.allocate):
        held = [cupy.empty((2, 4, 4), "float32")[1:], cupy.empty(0, "float32")]
    held += [held] * in_a_cycle
    del memory
    assert pool.left_when_emptied == [2]
    del held
    gc.collect()
    assert pool.left_when_emptied[-1] == 0


@pytest.mark.parametrize("shape", [(6, 8), (3, 6, 8), (1, 5, 7), (3, 5, 8)])
def test_cupys_fft_code_accepts_our_calls_and_adds_no_work(pool, monkeypatch, shape):
    """Only cuFFT itself is replaced. A copy or a scaling would launch a kernel, and fail without a card."""
    from cupy.cuda import cufft
    from cupy.fft import _fft

    made, run, written = [], [], []

    class Plan:
        def __init__(self, size, *layout):
            self.shape, (self.fft_type, batch, self.order, self.last_axis, self.last_size) = size, layout[6:]
            made.append((size, self.fft_type, batch))

        def get_output_array(self, array, order):
            dtype = "complex64" if self.fft_type == cufft.CUFFT_R2C else "float32"
            return cupy.empty((*array.shape[:-1], self.last_size), dtype, order)

        def fft(self, array, out, direction):
            run.append(array)
            written.append((out, direction))

    monkeypatch.setattr(cufft, "PlanNd", Plan)
    monkeypatch.setattr(_fft, "get_plan_cache", lambda: cupys_cache)
    cupys_cache, fft, memory = {}, CudaFft(), GpuMemory(cupy, 0)
    with cupy.cuda.using_allocator(memory.allocate):
        images = cupy.empty(shape, "float32")
        for _ in range(2):
            spectra = fft.forward(images)
            back = fft.unnormalised_inverse(spectra, shape[-2:])
        fft.forward_into(images, spectra)
        fft.unnormalised_inverse_into(spectra, back)
    assert [(id(out), direction) for out, direction in written[4:]] == [
        (id(spectra), cufft.CUFFT_FORWARD),
        (id(back), cufft.CUFFT_INVERSE),
    ]
    batch = shape[0] if len(shape) == 3 else 1
    assert made == [(shape[-2:], cufft.CUFFT_R2C, batch), (shape[-2:], cufft.CUFFT_C2R, batch)]
    assert run[2] is images
    assert run[3] is spectra
    assert (spectra.shape, back.shape) == ((*shape[:-1], shape[-1] // 2 + 1), shape)
    assert not cupys_cache


def test_without_a_driver_the_user_is_told_so(capsys):
    if cupy.cuda.runtime.driverGetVersion():
        pytest.skip("This machine has an NVIDIA driver.")
    assert select_backend("auto").note.startswith("No GPU: there is no NVIDIA driver.")
    with pytest.raises(DeviceError, match="there is no NVIDIA driver"):
        select_backend("cuda")
    assert main(["info"]) == 0
    assert re.search(r"^cuda +unusable: there is no NVIDIA driver", capsys.readouterr().out, re.MULTILINE)
