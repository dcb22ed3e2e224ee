"""How much memory there is, and arrays that start on a cache line."""

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from kinpde.errors import refuse


def capacity() -> float:
    """Bytes of physical memory, or the container's or the process's limit if that is lower."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require(size: float, key: str, value: object) -> None:
    """Refuse the setting `key` if it needs more than the machine's memory."""
    if size > capacity():
        need, have = size / 2**30, capacity() / 2**30
        raise refuse(key, value, f"needs {need:.3g} GiB of memory; this machine has {have:.3g} GiB")


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start at a multiple of 64 bytes, so a group of lanes is one cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + size].reshape(shape)
