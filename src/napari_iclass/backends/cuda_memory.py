"""A GPU's memory: how much is free, and handing it back when a run's arrays are gone."""

import contextlib
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

_thread = threading.local()


def selected(cupy: Any, index: int) -> Any:
    """`with Device(index)`, without waking GPU 0.

    Leaving that block selects the GPU that was current, which makes a context there. In a thread that has
    used no GPU it is GPU 0, which may be reserved.
    """
    device = cupy.cuda.Device(index)
    if not cupy.cuda.driver.ctxGetCurrent():
        device.use()
    return device


class GpuMemory:
    """Allocates from CuPy's pool, which keeps every block until it is told to let go."""

    def __init__(self, cupy: Any, index: int) -> None:
        self._cupy, self._index = cupy, index
        self.empty_pool = partial(_empty_pool, cupy, index)
        weakref.finalize(self, self.empty_pool).atexit = False

    def allocate(self, size: int) -> Any:
        """The allocator for `cupy.cuda.using_allocator`."""
        cuda = self._cupy.cuda
        with _inside_pool():
            block = self._cupy.get_default_memory_pool().malloc(size)
        lease = _Lease(block, weakref.ref(self), self.empty_pool)
        return cuda.MemoryPointer(cuda.UnownedMemory(block.ptr, size, lease, self._index), 0)

    def free_and_total(self) -> tuple[int, int]:
        """Bytes that a run could use, within any limit set on the pool, and bytes on the GPU."""
        pool = self._cupy.get_default_memory_pool()
        free, total = self._cupy.cuda.runtime.memGetInfo()
        free += pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, max(limit - pool.used_bytes(), 0))
        return free, total


class _Lease:
    """Owns one block. Python may drop a backend before its arrays, which must then empty the pool too."""

    def __init__(self, block: Any, owner: Callable[[], object], empty_pool: Callable[[], None]) -> None:
        self._block, self._owner, self._empty_pool = block, owner, empty_pool

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        self._block = None
        if not exiting() and self._owner() is None:
            self._empty_pool()


def _empty_pool(cupy: Any, index: int) -> None:
    # The garbage collector can get here from within the pool, whose lock is not re-entrant.
    if getattr(_thread, "inside_pool", False):
        return
    # A GPU that has failed refuses this too, and that failure has been reported.
    with contextlib.suppress(RuntimeError), _inside_pool(), selected(cupy, index):
        cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()


@contextlib.contextmanager
def _inside_pool() -> Iterator[None]:
    _thread.inside_pool = True
    try:
        yield
    finally:
        _thread.inside_pool = False
