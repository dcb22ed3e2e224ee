"""Parquet, through Arrow."""

from pathlib import Path
from typing import Any

import numpy as np

from kinpde.errors import InputError
from kinpde.initial.readers.columns import interpret
from kinpde.initial.readers.table import ArrayTable, Table
from kinpde.initial.readers.timeline import MOST_ROWS
from kinpde.models.initial import File


def parquet_table(path: Path, initial: File) -> Table:
    """All its columns, in memory."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError("a Parquet file needs kinpde's extra 'data'; install it") from None
    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows > MOST_ROWS:
                raise InputError(f"has more than {MOST_ROWS} rows")
            table = file.read()
        columns = [_as_array(column) for column in table.columns]
    except (pyarrow.ArrowException, OSError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"is not a readable Parquet file ({reason})") from None
    return ArrayTable(interpret(table.column_names, initial.columns, 0), columns)


def _as_array(column: Any) -> np.ndarray:
    """Moments become seconds after the first."""
    values = np.asarray(column.to_numpy())
    if values.dtype.kind == "M" and len(values):
        values = values - np.nanmin(values)
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
