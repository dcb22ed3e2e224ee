"""How much memory there is, and arrays that start on a cache line."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from kinpde.compute import cgroups
from kinpde.compute.ranks import world
from kinpde.errors import refuse

_tallies: list[list[float]] = []


def shared_capacity() -> float:
    """Bytes for all processes together: those of the node, or of the job."""
    shared = cgroups.memory_limit()
    with suppress(AttributeError, ValueError):
        shared = min(shared, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return shared


def capacity() -> float:
    """Bytes for this process: its share of those, or its own lower limit."""
    own = math.inf
    with suppress(ImportError):
        import resource

        own = max(resource.getrlimit(resource.RLIMIT_AS)[0], 0) or math.inf
    return min(shared_capacity() / world().on_node, own)


def require(size: float, key: str, value: object, advice: str = "") -> None:
    """Refuse the setting `key` if it needs more memory than this process may have."""
    for sizes in _tallies:
        sizes.append(size)
    if size > (have := capacity()):
        ranks = world().on_node
        holder = f"each of the {ranks} ranks on this node" if ranks > 1 else "this job"
        reason = f"needs {size / 2**30:.3g} GiB of memory; {holder} has {have / 2**30:.3g} GiB"
        raise refuse(key, value, f"{reason}; {advice}" if advice else reason)


@contextmanager
def tally() -> Iterator[list[float]]:
    """The sizes that are required meanwhile."""
    _tallies.append([])
    try:
        yield _tallies[-1]
    finally:
        _tallies.pop()


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start at a multiple of 64 bytes, so a group of lanes is one cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + size].reshape(shape)
