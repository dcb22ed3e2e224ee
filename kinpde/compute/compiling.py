"""Lets a command say that it is waiting for the compiler, without loading that."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

waiting: list[Callable[[], object]] = []


@contextmanager
def announced(say: Callable[[], object]) -> Iterator[None]:
    """Call `say` before the first kernel that is compiled inside the block."""
    waiting.append(say)
    try:
        yield
    finally:
        waiting.clear()
