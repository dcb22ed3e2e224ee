"""Excel's workbooks, through the package openpyxl."""

import csv
import io
import warnings
from pathlib import Path

from kinpde.errors import InputError
from kinpde.initial.readers.tables import MOST_COLUMNS

Row = tuple[object, ...]


def first_sheet(path: Path) -> tuple[str, str]:
    """The first sheet that holds numbers, as lines of CSV, and its title."""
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
                whole_rows = sheet.iter_rows(max_row=2**20, values_only=True)
                rows = [row[: MOST_COLUMNS + 1] for row in whole_rows]
                if any(isinstance(cell, int | float) for row in rows for cell in row):
                    return _as_text(rows), sheet.title
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise InputError(f"is not a readable workbook ({type(error).__name__}: {error})") from None
    raise InputError("has no sheet with numbers")


def _as_text(rows: list[Row]) -> str:
    while all(cell is None for cell in rows[-1]):
        rows.pop()
    width = max(map(len, rows))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        writer.writerow(cells + [""] * (width - len(cells)))
    return text.getvalue()[:-1]
