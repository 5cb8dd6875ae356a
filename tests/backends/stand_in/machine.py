"""The pretend machine: its cards, their memory, and CuPy's pool."""

import collections
import contextlib
import threading

ROUNDING = 512


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CuFFTError(RuntimeError):
    pass


class CompileException(Exception):
    pass


class UnownedMemory:
    def __init__(self, ptr, size, owner, device_id=-1):
        self.ptr, self.size, self._owner, self.device_id = ptr, size, owner, device_id


class MemoryPointer:
    def __init__(self, mem, offset):
        self.mem, self.ptr, self.device_id = mem, mem.ptr + offset, mem.device_id


class _PooledMemory:
    def __init__(self, card, size):
        self._card, self.ptr, self.size, self.device_id = card, ROUNDING, size, card.index

    def __del__(self):
        with self._card.lock:
            self._card.used -= self.size
            self._card.cached[self.size] += 1


class Card:
    def __init__(self, index, capacity):
        self.index, self.capacity, self.limit = index, capacity, 0
        self.used, self.allocations = 0, 0
        self.cached = collections.Counter()  # free blocks that the pool keeps, by size
        self.held = 0  # bytes that other programs cannot have: the used and the cached
        self.fault = None  # an error that selecting this card raises
        self.lock = threading.RLock()


class Machine:
    def __init__(self, cards, capacity):
        self.cards = [Card(index, capacity) for index in range(cards)]
        self.pool = MemoryPool(self)
        self.launches = 0  # kernels, transforms and copies on the card
        self.scalars_read = 0
        self.double_precision = []  # shapes of such arrays, which most cards compute very slowly
        self._thread = threading.local()

    @property
    def card(self):
        """CuPy falls back on card 0. Work that relies on that would miss cuda:1, so it is refused."""
        card = getattr(self._thread, "card", None)
        assert card is not None, "device work outside `attempt` or `alongside`"
        return card

    def allocate(self, size):
        return (getattr(self._thread, "allocator", None) or self.pool.malloc)(size)

    def Device(self, device=None):
        if self.cards[device].fault:
            raise self.cards[device].fault()
        return self._setting("card", self.cards[device])

    def using_allocator(self, allocator=None):
        return self._setting("allocator", allocator)

    def memGetInfo(self):
        return self.card.capacity - self.card.held, self.card.capacity

    @contextlib.contextmanager
    def _setting(self, name, value):
        before = getattr(self._thread, name, None)
        setattr(self._thread, name, value)
        try:
            yield
        finally:
            setattr(self._thread, name, before)


class MemoryPool:
    """Like CuPy's, except that it never splits a block."""

    def __init__(self, machine):
        self._machine = machine

    def malloc(self, size):
        card, size = self._machine.card, -(-size // ROUNDING) * ROUNDING
        with card.lock:
            if card.cached[size]:
                card.cached[size] -= 1
            else:
                budget = min(card.capacity, card.limit or card.capacity)
                if card.held + size > budget:
                    self.free_all_blocks()
                if card.held + size > budget:
                    raise OutOfMemoryError(size, card.held, budget)
                card.held += size
            card.used += size
            card.allocations += 1
        return MemoryPointer(_PooledMemory(card, size), 0)

    def free_all_blocks(self, stream=None):
        card = self._machine.card
        with card.lock:
            card.cached.clear()
            card.held = card.used

    def used_bytes(self):
        return self._machine.card.used

    def free_bytes(self):
        return self.total_bytes() - self.used_bytes()

    def total_bytes(self):
        return self._machine.card.held

    def get_limit(self):
        return self._machine.card.limit

    def set_limit(self, size=None):
        self._machine.card.limit = size or 0
