"""How much memory there is, and arrays that start on a cache line."""

import math
import os
from contextlib import suppress

import numpy as np

from kinpde.compute import cgroups
from kinpde.compute.ranks import world
from kinpde.errors import refuse


def capacity() -> float:
    """Bytes for this process: its share of the node or the job, or its own lower limit."""
    shared, own = cgroups.memory_limit(), math.inf
    with suppress(AttributeError, ValueError):
        shared = min(shared, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        own = max(resource.getrlimit(resource.RLIMIT_AS)[0], 0) or math.inf
    return min(shared / world().on_node, own)


def require(size: float, key: str, value: object, advice: str = "") -> None:
    """Refuse the setting `key` if it needs more memory than this process may have."""
    if size > (have := capacity()):
        ranks = world().on_node
        holder = f"each of the {ranks} ranks on this node" if ranks > 1 else "this job"
        reason = f"needs {size / 2**30:.3g} GiB of memory; {holder} has {have / 2**30:.3g} GiB"
        raise refuse(key, value, f"{reason}; {advice}" if advice else reason)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start at a multiple of 64 bytes, so a group of lanes is one cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + size].reshape(shape)
