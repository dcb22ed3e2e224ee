"""Tell a file's format by its content, and open it as a table. Each format has a file here."""

import zipfile
from functools import partial
from pathlib import Path

from kinpde.errors import InputError, refuse
from kinpde.initial.readers.formats import deeplabcut, petrack, sleap, trackmate, trackpy, wide
from kinpde.initial.readers.formats.gsd import Gsd
from kinpde.initial.readers.formats.lammps import LammpsDump
from kinpde.initial.readers.formats.parquet import parquet_table
from kinpde.initial.readers.formats.workbook import first_sheet
from kinpde.initial.readers.formats.xyz import ExtendedXyz
from kinpde.initial.readers.lines import Run, Runs, first_lines, line_runs
from kinpde.initial.readers.table import Table
from kinpde.initial.readers.tables import TextTable
from kinpde.models.initial import File

# Each of these tools has a way with its columns. Its `adapted` leaves other tables as they are.
_DIALECTS = (sleap, wide, trackpy, trackmate, petrack)
_LARGEST_FILE = 2**36
# An archive may expand to this, or to so many times its own size.
_EXPANDED = {"npz": (2**30, 20), "workbook": (2**28, 0)}
_MARKS = {
    b"\x89HDF": "result",
    b"\x93NUM": "npy",
    b"PK\x03\x04": "npz",
    b"PAR1": "parquet",
    bytes.fromhex("df65df65df65df65"): "gsd",
}
TABLES = ("text", "workbook", "gsd", "parquet")
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook; save it as .xlsx or .csv",
    b"\x1f\x8b": "is compressed; unpack it first",
}


def format_of(path: Path) -> str:
    """`result`, `npy`, `npz`, `workbook`, `gsd`, `parquet` or `text`. The limits are checked."""
    try:
        if not path.is_file() and path.exists():
            raise InputError("is not a plain file")
        with path.open("rb") as file:
            start = file.read(8)
        size = path.stat().st_size
    except OSError as error:
        raise refuse("initial.path", str(path), f"cannot be read: {error.strerror}") from None
    for mark, reason in _UNREAD.items():
        if start.startswith(mark):
            raise InputError(reason)
    kind = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "text")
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
    """For the formats in `TABLES`."""
    table = _as_it_stands(path, kind, initial)
    for dialect in _DIALECTS:
        table = dialect.adapted(table, initial)
    return table


def _as_it_stands(path: Path, kind: str, initial: File) -> Table:
    if kind == "gsd":
        return Gsd(path, initial)
    if kind == "parquet":
        return parquet_table(path, initial)
    runs: Runs = partial(line_runs, path)
    if kind == "workbook":
        text, title = first_sheet(path)
        runs = partial(iter, [Run(1, text)])
    first, second, *_ = [line.strip() for line in first_lines(runs, 2)] + [""] * 2
    if first.startswith("ITEM:"):
        return LammpsDump(path, initial)
    if first.isdigit() and ("properties=" in second.lower() or "xyz" in path.suffix.lower()):
        return ExtendedXyz(path, initial)
    is_deeplabcut = deeplabcut.first_title(runs) is not None
    table = deeplabcut.animals(runs, initial) if is_deeplabcut else TextTable(runs, initial)
    if kind == "workbook":
        table.row_word = "row"
        table.remarks.append(f"sheet {title!r}")
    return table
