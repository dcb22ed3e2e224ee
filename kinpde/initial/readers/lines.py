"""A text file as runs of whole lines, in bounded memory."""

from collections.abc import Iterator
from pathlib import Path

from kinpde.errors import InputError
from kinpde.store.text import text_pieces

LONGEST_LINE = 131_072


def line_runs(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number of each run's first line, and its lines. No run ends inside quotation marks."""
    number, held = 1, ""
    for piece in text_pieces(path):
        text = held + piece
        end = text.rfind("\n") + 1
        if text.count('"', 0, end) % 2 and end - (quote := text.rfind('"', 0, end)) < LONGEST_LINE:
            end = text.rfind("\n", 0, quote) + 1
        lines, held = text[:end].split("\n")[:-1], text[end:]
        if max(map(len, [*lines, held.rpartition("\n")[2]])) > LONGEST_LINE:
            at = number + next(
                (n for n, line in enumerate(lines) if len(line) > LONGEST_LINE), len(lines)
            )
            raise InputError(f"line {at}: is longer than {LONGEST_LINE} characters")
        if lines:
            yield number, lines
        number += len(lines)
    if held:
        yield number, held.split("\n")


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The same, one at a time."""
    for first, lines in line_runs(path):
        yield from enumerate(lines, first)
