"""A text file as runs of whole lines, in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kinpde.errors import InputError
from kinpde.store.text import text_pieces

LONGEST_LINE = 131_072


@dataclass
class Run:
    """Whole lines from the number `first` on, without the last one's end."""

    first: int
    text: str

    @cached_property
    def count(self) -> int:
        # NumPy counts several times as fast as the string's own method.
        return int(np.count_nonzero(np.frombuffer(self.encoded, np.uint8) == ord("\n"))) + 1

    @cached_property
    def encoded(self) -> bytes:
        return self.text.encode()

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    def head(self, count: int) -> list[str]:
        """The first lines, without splitting the others."""
        return self.text.split("\n", count)[:count]

    def tail(self, count: int) -> list[str]:
        """The last lines."""
        return self.text.rsplit("\n", count)[-count:]


Runs = Callable[[], Iterator[Run]]


def line_runs(path: Path) -> Iterator[Run]:
    """No run ends inside quotation marks."""
    number, held = 1, ""
    for piece in text_pieces(path):
        text = held + piece
        _refuse_long_lines(number, text)
        end = text.rfind("\n") + 1
        quote = text.rfind('"', 0, end)
        if quote >= 0 and end - quote < LONGEST_LINE and text.count('"', 0, end) % 2:
            end = text.rfind("\n", 0, quote) + 1
        held = text[end:]
        if end:
            yield (run := Run(number, text[: end - 1]))
            number += run.count
    if held:
        yield Run(number, held)


def _refuse_long_lines(first: int, text: str) -> None:
    start = 0
    while len(text) - start > LONGEST_LINE:
        if (end := text.rfind("\n", start, start + LONGEST_LINE + 1)) < 0:
            at = first + text.count("\n", 0, start)
            raise InputError(f"line {at}: is longer than {LONGEST_LINE} characters")
        start = end + 1


def first_lines(runs: Runs, count: int) -> list[str]:
    """Up to so many from the top of a file."""
    return next(runs(), Run(1, "")).head(count)


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number."""
    for run in line_runs(path):
        yield from enumerate(run.lines, run.first)
