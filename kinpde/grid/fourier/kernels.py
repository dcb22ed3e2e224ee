"""Sums of planes of cells, with weights that differ from mode to mode or from cell to cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import leaf
from kinpde.compute.lanes import WIDTH, fma, load, splat, store

_BLOCK = 32 * WIDTH  # cells whose modes stay in the cache


class Couplings(NamedTuple):
    """Σ_n field_n(x) M_n for sparse matrices M. Row i has the entries starts[i]…starts[i + 1]."""

    starts: np.ndarray
    columns: np.ndarray
    fields: np.ndarray
    values: np.ndarray


def couplings(matrices: Sequence[np.ndarray]) -> Couplings:
    """From dense matrices, whose round-off is dropped."""
    stacked = np.stack(matrices, axis=2)
    sizes = np.abs(stacked)
    rows, columns, fields = np.nonzero(sizes > 1e-13 * sizes.max(axis=(0, 1)))
    starts = np.searchsorted(rows, np.arange(len(stacked) + 1))
    return Couplings(starts, columns.copy(), fields.copy(), stacked[rows, columns, fields])


def couple(
    matrix: Couplings, fields: np.ndarray, modes: np.ndarray, out: np.ndarray, adding: bool
) -> None:
    """Apply it to modes (mode, cell), with `fields` (field, cell). Cells fill whole lanes."""
    cells = modes.shape[1]
    work = len(matrix.values) * cells / 3
    threads.share(_couple, -(-cells // _BLOCK), work, matrix, fields, modes, out, adding)


@leaf
def _couple(
    start: int,
    stop: int,
    matrix: Couplings,
    fields: np.ndarray,
    modes: np.ndarray,
    out: np.ndarray,
    adding: bool,
) -> None:
    for block in range(start, stop):
        cells = range(block * _BLOCK, min((block + 1) * _BLOCK, modes.shape[1]), WIDTH)
        for row in range(len(out)):
            for i in cells:
                total = load(out, (row, i)) if adding else splat(0.0)
                for entry in range(matrix.starts[row], matrix.starts[row + 1]):
                    weight = matrix.values[entry] * load(fields, (matrix.fields[entry], i))
                    total = fma(weight, load(modes, (matrix.columns[entry], i)), total)
                store(out, (row, i), total)


def combine(weights: np.ndarray, which: np.ndarray, stages: np.ndarray, out: np.ndarray) -> None:
    """out[m] = Σ weights[j, m] stages[j, m] over the j in `which`."""
    threads.share(_combine, len(out), len(which) * out.size / 3, weights, which, stages, out)


@leaf
def _combine(
    start: int,
    stop: int,
    weights: np.ndarray,
    which: np.ndarray,
    stages: np.ndarray,
    out: np.ndarray,
) -> None:
    planes = len(out)
    for mode in range(start, stop):
        for i in range(0, out.shape[1], WIDTH):
            total = splat(0.0)
            for j in which:
                total = fma(weights[j, mode], load(stages, (j * planes + mode, i)), total)
            store(out, (mode, i), total)
