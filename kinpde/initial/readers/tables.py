"""Read a table of numbers as people save it, and refuse what could mean two things."""

import csv
import difflib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinpde.errors import InputError
from kinpde.store.text import read_text

_SYNONYMS = {"rho": "density", "ρ": "density", "theta": "angle", "θ": "angle", "kappa": "curvature"}
_NAMES = {
    name: name for name in ("time", "density", "angle", "label", "curvature", "mass")
} | _SYNONYMS
for _axis in "xyz":
    _NAMES |= dict.fromkeys((_axis, f"position{_axis}"), _axis)
    _NAMES |= dict.fromkeys((f"v{_axis}", f"velocity{_axis}"), f"velocity_{_axis}")
    _NAMES |= {f"flux{_axis}": f"flux_{_axis}", f"direction{_axis}": f"direction_{_axis}"}
_NAMES["v"] = "velocity_x"

_SEPARATORS = (";", "\t", ",", "|", " ")
# Fortran writes d for e, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.I | re.A)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and no comment.
_COMMENT = re.compile(r"%|#(?!(?:N/[ADV]|NV|[A-Z/0]+[!?]|#{3,})$)")
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass
class Columns:
    """The known columns by their standard names, and each row's line in the file."""

    values: dict[str, np.ndarray]
    lines: np.ndarray


def read_columns(path: Path, decimal: str | None = None) -> Columns:
    """Find the header under any title lines, and read the rows below it."""
    lines = list(enumerate(read_text(path).split("\n"), 1))
    at, separator, header = _find_header(lines)
    names = _standard_names(header, lines[at][0])
    rows = list(_rows(lines[at + 1 :], separator, header))
    if not rows:
        raise InputError(f"line {lines[at][0]}: there are no rows below this header")
    cells = [(line, name, row[n]) for line, row in rows for n, name in names.items()]
    _check_decimal_mark(cells, separator, decimal)
    numbers = np.array([_number(*cell) for cell in cells]).reshape(len(rows), -1)
    return Columns(
        dict(zip(names.values(), numbers.T, strict=True)), np.array([n for n, _ in rows])
    )


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in cells]


def _bare(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def _find_header(lines: list[tuple[int, str]]) -> tuple[int, str, list[str]]:
    """The line before the first numbers that names the most known columns, with its separator."""
    best, found = 1, None
    for at, (_, line) in enumerate(lines):
        splits = {separator: _split(line.lstrip("#% "), separator) for separator in _SEPARATORS}
        for separator, cells in splits.items():
            if (known := sum(_bare(cell) in _NAMES for cell in cells)) > best or (
                known == best and found and found[0] < at
            ):
                best, found = known, (at, separator, cells)
        if found and any(sum(bool(_NUMBER.fullmatch(c)) for c in s) > 1 for s in splits.values()):
            break
    if not found:
        raise InputError(
            "no line names the columns. Fields need a header such as x,density,angle, "
            "and particles one such as x,y,vx,vy"
        )
    return found


def _standard_names(header: list[str], line: int) -> dict[int, str]:
    names: dict[int, str] = {}
    for n, cell in enumerate(header):
        if name := _NAMES.get(_bare(cell)):
            if name in names.values():
                raise InputError(f"line {line}: two columns both give {name}")
            names[n] = name
        elif near := difflib.get_close_matches(_bare(cell), _NAMES, n=1, cutoff=0.8):
            raise InputError(
                f"line {line}: unknown column {cell!r}. Did you mean {_NAMES[near[0]]!r}?"
            )
    return names


def _rows(
    lines: list[tuple[int, str]], separator: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = max(n for n, cell in enumerate(header) if cell) + 1
    for line, text in lines:
        cells = _split(text, separator)
        if not any(cells) or _COMMENT.match(cells[0]) or cells == header:
            continue
        if len(cells) < width or any(cells[width:]):
            commas = "; decimal commas need another separator" if separator == "," else ""
            hint = commas if len(cells) > width else ""
            raise InputError(f"line {line}: has {len(cells)} values for {width} columns{hint}")
        yield line, cells


def _check_decimal_mark(
    cells: list[tuple[int, str, str]], separator: str, given: str | None
) -> None:
    marked = {mark: [cell for cell in cells if mark in cell[2]] for mark in ".,"}
    mark = given or max(marked, key=lambda mark: len(marked[mark]))
    for line, name, text in marked["," if mark == "." else "."]:
        raise InputError(
            f"line {line}: {name} = {text!r}, but the decimal mark is {mark!r} elsewhere; "
            "use one mark, and no thousands separators"
        )
    usual = "," if separator == ";" else "."
    suspects = marked[mark] if mark != usual and not given else []
    if suspects and all(_LIKE_THOUSANDS.fullmatch(text) for _, _, text in suspects):
        line, name, text = suspects[0]
        raise InputError(
            f"line {line}: {name} = {text!r} could be a decimal or thousands; "
            f'if it is a decimal, set initial.decimal = "{mark}"'
        )


def _number(line: int, name: str, text: str) -> float:
    if match := _NUMBER.fullmatch(text):
        value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
        if math.isfinite(value):
            return value
    raise InputError(f"line {line}: {name} = {text!r} is not a finite number")
