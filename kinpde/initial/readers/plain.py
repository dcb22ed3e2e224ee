"""Parse a run of lines that all have the same plain cells.

Arrow, if it is installed, is ten times as fast as NumPy. Both round correctly, so they agree to
the last bit.
"""

import warnings
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from kinpde.initial.readers.lines import Run

_WORTH_AN_IMPORT = 2**20  # characters


def plain_columns(
    run: Run, separator: str, width: int, wanted: Collection[int], worded: int | None
) -> dict[int, np.ndarray] | None:
    """The wanted columns, as floats except the `worded` one; None if any line is not plain."""
    if len(run.text) > _WORTH_AN_IMPORT:
        with suppress(ImportError, ValueError):
            return _by_arrow(run, separator, width, wanted, worded)
    with suppress(ValueError):
        return _by_numpy(run, separator, width, wanted, worded)
    return None


def _by_arrow(
    run: Run, separator: str, width: int, wanted: Collection[int], worded: int | None
) -> dict[int, np.ndarray]:
    import pyarrow
    from pyarrow import csv

    kinds = {str(n): "string" if n == worded else "float64" for n in wanted}
    table = csv.read_csv(
        pyarrow.py_buffer(run.encoded),
        csv.ReadOptions(column_names=list(map(str, range(width))), block_size=2**20),
        csv.ParseOptions(delimiter=separator),
        csv.ConvertOptions(column_types=kinds, include_columns=list(kinds), null_values=[""]),
    )
    if len(table) != run.count or (separator == " " and "\t" in run.text):
        raise ValueError("a row is not a line")
    return {n: np.array(table[str(n)], str if n == worded else float) for n in wanted}


def _by_numpy(
    run: Run, separator: str, width: int, wanted: Collection[int], worded: int | None
) -> dict[int, np.ndarray]:
    kinds = [(str(n), "O" if n == worded else "f8" if n in wanted else "U1") for n in range(width)]
    with warnings.catch_warnings(action="ignore"):
        delimiter = None if separator == " " else separator
        table = np.loadtxt(run.lines, kinds, None, delimiter, quotechar='"', ndmin=1)
    if len(table) != run.count:
        raise ValueError("a row is not a line")
    return {n: np.array(table[str(n)], str if n == worded else float) for n in wanted}
