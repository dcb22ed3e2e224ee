"""A swarm over several ranks. Each holds all agents, and works out its share of an interaction.

Partners come from the whole swarm, and the result has the bits of a serial run.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from kinpde.compute import threads
from kinpde.compute.ranks import Ranks, even_ends


def share_rows(
    ranks: Ranks,
    out: np.ndarray,
    kernel: Callable[..., Any],
    count: int,
    nanoseconds: float,
    *args: Any,
    starts: np.ndarray | None = None,
) -> None:
    """`threads.share` for a kernel whose index n writes out[n], or out[starts[n]:starts[n + 1]]."""
    if ranks.size == 1:
        return threads.share(kernel, count, nanoseconds, *args)
    ends = even_ends(count, ranks.size)
    first, last = ends[ranks.rank : ranks.rank + 2].tolist()
    if last > first:
        threads.share(kernel, last - first, nanoseconds / ranks.size, *args, first=first)
    ranks.pool_rows(out, ends if starts is None else starts[ends])
