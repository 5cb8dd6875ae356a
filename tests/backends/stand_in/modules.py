"""The stand-in's parts, under the names that CuPy gives them."""

import sys
from types import SimpleNamespace as Module

from tests.backends.stand_in import arrays, kernels
from tests.backends.stand_in import machine as parts


class StandIn(parts.Machine):
    """A machine with `cards` cards of `capacity` bytes each. `install` makes `import cupy` find it."""

    def __init__(self, cards=2, capacity=10**9):
        super().__init__(cards, capacity)
        self.fft = Module(**kernels.fft_functions(self))
        self.cupy = Module(
            __version__="14.1.0",
            ndarray=arrays.ndarray,
            ReductionKernel=kernels.reduction_kernel_type(self),
            get_default_memory_pool=lambda: self.pool,
            get_default_pinned_memory_pool=lambda: Module(free_all_blocks=lambda: None),
            cuda=Module(
                Device=self.Device,
                MemoryPointer=parts.MemoryPointer,
                UnownedMemory=parts.UnownedMemory,
                using_allocator=self.using_allocator,
                compiler=Module(CompileException=parts.CompileException),
                driver=Module(ctxGetCurrent=self.ctxGetCurrent),
                memory=Module(OutOfMemoryError=parts.OutOfMemoryError),
                runtime=Module(
                    CUDARuntimeError=parts.CUDARuntimeError,
                    driverGetVersion=lambda: 13000,
                    getDeviceCount=lambda: len(self.cards),
                    getDeviceProperties=lambda device: {"name": b"Stand-in"},
                    memGetInfo=self.memGetInfo,
                ),
            ),
            **arrays.functions(self),
        )

    def install(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "cupy", self.cupy)
        monkeypatch.setitem(sys.modules, "cupyx.scipy.fft", self.fft)
        return self
