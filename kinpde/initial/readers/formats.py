"""Tell a file's format by its content, and open it as a table."""

import csv
import io
import warnings
import zipfile
from functools import partial
from pathlib import Path

from kinpde.errors import InputError, refuse
from kinpde.initial.readers.lines import Run, Runs, first_lines, line_runs
from kinpde.initial.readers.poses import PoseTable
from kinpde.initial.readers.table import Table
from kinpde.initial.readers.tables import MOST_COLUMNS, TextTable
from kinpde.initial.readers.trajectories import ExtendedXyz, Gsd, LammpsDump
from kinpde.models.initial import File

_LARGEST_FILE = 2**36
# An archive may expand to this, or to so many times its own size.
_EXPANDED = {"npz": (2**30, 20), "workbook": (2**28, 0)}
_GSD = bytes.fromhex("df65df65df65df65")
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook; save it as .xlsx or .csv",
    b"\x1f\x8b": "is compressed; unpack it first",
}


def format_of(path: Path) -> str:
    """`result`, `npy`, `npz`, `workbook`, `gsd` or `text`. A file beyond the limits is refused."""
    try:
        if not path.is_file() and path.exists():
            raise InputError("is not a plain file")
        with path.open("rb") as file:
            start, size = file.read(8), path.stat().st_size
    except OSError as error:
        raise refuse("initial.path", str(path), f"cannot be read: {error.strerror}") from None
    for mark, reason in _UNREAD.items():
        if start.startswith(mark):
            raise InputError(reason)
    kind = {b"\x89HDF": "result", b"\x93NUM": "npy", b"PK\x03\x04": "npz"}.get(
        start[:4], "gsd" if start == _GSD else "text"
    )
    if kind == "text" and size > _LARGEST_FILE:
        raise InputError(f"has {size / 2**30:.0f} GiB; a table may have {_LARGEST_FILE // 2**30}")
    if kind == "npz":
        try:
            with zipfile.ZipFile(path) as archive:
                kind = "workbook" if "xl/workbook.xml" in archive.namelist() else kind
                expanded = sum(member.file_size for member in archive.infolist())
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
            raise InputError("is a truncated or damaged archive") from None
        if expanded > (limit := max(_EXPANDED[kind][0], _EXPANDED[kind][1] * size)):
            raise InputError(
                f"would expand to {expanded / 2**20:.0f} MiB, past the limit of {limit / 2**20:.0f}"
            )
    return kind


def open_table(path: Path, kind: str, initial: File) -> Table:
    """For `text`, `workbook` and `gsd`."""
    if kind == "gsd":
        return Gsd(path, initial)
    runs: Runs = partial(line_runs, path)
    if kind == "workbook":
        text, remark = _first_sheet(path)
        runs = partial(iter, [Run(1, text)])
    start = [line.strip() for line in first_lines(runs, 3)] + [""] * 3
    if start[0].startswith("ITEM:"):
        return LammpsDump(path, initial)
    if start[0].isdigit() and ("properties=" in start[1].lower() or "xyz" in path.suffix.lower()):
        return ExtendedXyz(path, initial)
    table = (
        PoseTable(runs)
        if start[0].lower().strip('"').startswith("scorer")
        else TextTable(runs, initial)
    )
    if kind == "workbook":
        table.row_word = "row"
        table.remarks.append(remark)
    return table


def _first_sheet(path: Path) -> tuple[str, str]:
    """The first sheet that holds numbers, as lines of CSV."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "a workbook needs kinpde's extra 'data'; install it, or save as .csv"
        ) from None
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True):
                sheet.reset_dimensions()
                rows = [
                    row[: MOST_COLUMNS + 1]
                    for row in sheet.iter_rows(max_row=2**20, values_only=True)
                ]
                if any(isinstance(cell, int | float) for row in rows for cell in row):
                    width, text = max(map(len, rows)), io.StringIO()
                    while rows and not any(cell is not None for cell in rows[-1]):
                        rows.pop()
                    cells = (
                        [
                            " ".join(str("" if c is None else c).split())
                            for c in (*row, *[None] * (width - len(row)))
                        ]
                        for row in rows
                    )
                    csv.writer(text, lineterminator="\n").writerows(cells)
                    return text.getvalue()[:-1], f"sheet {sheet.title!r}"
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise InputError(f"is not a readable workbook ({type(error).__name__}: {error})") from None
    raise InputError("has no sheet with numbers")
