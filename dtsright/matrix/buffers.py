"""Memory for reads that is used again. Fresh pages cost more to touch than a cached file costs to copy."""

import threading
import weakref

import numpy as np

GRAIN = 2**20
MOST_IDLE_BYTES = 2**25  # for each thread

_idle = threading.local()


def read_buffer(shape: tuple[int, int]) -> np.ndarray:
    """Like ``numpy.empty`` for bytes. Its memory is given out again once it and all its views are gone."""
    size = shape[0] * shape[1]
    if not GRAIN <= size <= MOST_IDLE_BYTES:
        return np.empty(shape, np.uint8)
    idle: list[bytearray] = vars(_idle).setdefault("buffers", [])
    memory = idle.pop() if idle else bytearray()
    if len(memory) < size:
        memory = bytearray(-(-size // GRAIN) * GRAIN)
    buffer = np.frombuffer(memory, np.uint8, size)
    weakref.finalize(buffer, _release, idle, memory).atexit = False
    return buffer.reshape(shape)


def _release(idle: list[bytearray], memory: bytearray) -> None:
    if sum(map(len, idle)) + len(memory) <= MOST_IDLE_BYTES:
        idle.append(memory)
