"""Share a kernel's index range among threads.

Kernels release the GIL, so a plain pool serves. Unlike numba's OpenMP layer it survives a fork and
does not spin while idle. Each index writes its own output, so results do not depend on the count.
"""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from kinpde.compute import cgroups
from kinpde.compute.ranks import Ranks, allowed_cores
from kinpde.errors import refuse

# Waking a thread takes tens of microseconds; smaller shares of work are not worth it.
_NANOSECONDS_PER_THREAD = 150_000


def available() -> int:
    """The cores that this process may use, or fewer under a quota or if the environment asks."""
    cores = max(1, math.ceil(min(len(allowed_cores()), cgroups.cpu_limit())))
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (asked := os.environ.get(name, "")).isdigit() and int(asked) > 0:
            return min(int(asked), cores)
    return cores


_count = available()


def share_of(ranks: Ranks) -> int:
    """The threads that each rank gets by default."""
    return ranks.threads_each(available())


def choose(count: int) -> int:
    """Use at most `count` threads from now on. Returns the count before."""
    global _count
    previous, _count = _count, count
    return previous


@contextmanager
def limit(count: int) -> Iterator[None]:
    """Use at most `count` threads inside the block."""
    if not count >= 1:
        raise refuse("threads", count, "must be at least 1")
    previous = choose(count)
    try:
        yield
    finally:
        choose(previous)


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix=f"kinpde-{process}")


def share(
    kernel: Callable[..., Any], count: int, nanoseconds: float, *args: Any, first: int = 0
) -> None:
    """Call `kernel(start, stop, *args)` over `count` indices; `nanoseconds` is the rough total."""
    threads = min(_count, count, int(nanoseconds / _NANOSECONDS_PER_THREAD))
    # The first call compiles, and only the main thread can hear a signal meanwhile.
    if threads <= 1 or not getattr(kernel, "overloads", True):
        kernel(first, first + count, *args)
        return
    # Long jobs are cut finer, so that a dense clump does not leave the other threads idle.
    rounds = min(8, 1 + int(nanoseconds / (10 * threads * _NANOSECONDS_PER_THREAD)))
    pieces = min(count, threads * rounds)
    waiting = iter(range(threads, pieces))

    def work(piece: int | None) -> None:
        while piece is not None:
            kernel(first + count * piece // pieces, first + count * (piece + 1) // pieces, *args)
            piece = next(waiting, None)

    others = [_pool(os.getpid(), _count - 1).submit(work, piece) for piece in range(1, threads)]
    work(0)
    for other in others:
        other.result()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas() -> AbstractContextManager[Any]:
    """BLAS gets one thread inside the block, since its results may depend on the count."""
    return _libraries().limit(limits=1)


def with_one_blas(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function inside `one_blas`."""

    def limited(*args: Any) -> Any:
        with one_blas():
            return function(*args)

    return limited
