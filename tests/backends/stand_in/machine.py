"""The pretend machine: its cards, their memory, and CuPy's pool."""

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


class _Chunk:
    def __init__(self, size):
        self.size, self.free = size, True


class _PooledMemory:
    def __init__(self, chunk, device_id):
        self._chunk, self.ptr, self.size, self.device_id = chunk, ROUNDING, chunk.size, device_id
        chunk.free = False

    def __del__(self):
        self._chunk.free = True


class Card:
    def __init__(self, index, capacity):
        self.index, self.capacity, self.limit = index, capacity, 0
        self.blocks = []  # what the pool has taken from the card, each as a list of adjoining chunks
        self.fault = None  # makes an error that selecting this card raises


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
        return self.card.capacity - self.pool.total_bytes(), self.card.capacity

    @contextlib.contextmanager
    def _setting(self, name, value):
        before = getattr(self._thread, name, None)
        setattr(self._thread, name, value)
        try:
            yield
        finally:
            setattr(self._thread, name, before)


class MemoryPool:
    """Like CuPy's, it cuts an array from the smallest idle chunk that fits, and frees only whole blocks."""

    def __init__(self, machine):
        self._machine, self._lock = machine, threading.RLock()

    def malloc(self, size):
        card, size = self._machine.card, -(-size // ROUNDING) * ROUNDING
        if not size:
            return MemoryPointer(UnownedMemory(0, 0, None, card.index), 0)
        with self._lock:
            fits = [(block, chunk) for block in card.blocks for chunk in _idle(block) if chunk.size >= size]
            block, chunk = min(fits, key=lambda fit: fit[1].size) if fits else self._new_block(card, size)
            if chunk.size > size:
                block.insert(block.index(chunk) + 1, _Chunk(chunk.size - size))
                chunk.size = size
            return MemoryPointer(_PooledMemory(chunk, card.index), 0)

    def _new_block(self, card, size):
        budget = min(card.capacity, card.limit or card.capacity)
        if self.total_bytes() + size > budget:
            self.free_all_blocks()
        if self.total_bytes() + size > budget:
            raise OutOfMemoryError(size, self.total_bytes(), budget)
        block = [_Chunk(size)]
        card.blocks.append(block)
        return block, block[0]

    def free_all_blocks(self, stream=None):
        card = self._machine.card
        with self._lock:
            card.blocks = [block for block in card.blocks if not all(chunk.free for chunk in block)]

    def used_bytes(self):
        return self.total_bytes() - self.free_bytes()

    def free_bytes(self):
        return sum(chunk.size for block in self._machine.card.blocks for chunk in block if chunk.free)

    def total_bytes(self):
        return sum(chunk.size for block in self._machine.card.blocks for chunk in block)

    def get_limit(self):
        return self._machine.card.limit

    def set_limit(self, size=None):
        self._machine.card.limit = size or 0


def _idle(block):
    """The block's free chunks, once neighbours have been joined."""
    for index in range(len(block) - 1, 0, -1):
        if block[index].free and block[index - 1].free:
            block[index - 1].size += block.pop(index).size
    return [chunk for chunk in block if chunk.free]
