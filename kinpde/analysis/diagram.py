"""A phase diagram: the fastest growth over two keys."""

import itertools
import multiprocessing
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kinpde.analysis.growth import analysed_run, edge_of_the_scan, peaks_at_the_edge, stability_of
from kinpde.case.plan import Run
from kinpde.compute import threads
from kinpde.errors import InputError, give_notice

_LENGTHS = 10  # of wave vectors, in each of three directions
_WORTH_PROCESSES = 200  # points


@dataclass(frozen=True)
class Diagram:
    """Arrays (first key, second key). Where a setting is refused they are NaN, with a `reason`."""

    axes: dict[str, np.ndarray]
    order: np.ndarray
    growth: np.ndarray
    k: np.ndarray  # (first key, second key, axis): the wave that grows fastest
    reason: str


def phase_diagram(run: Run, axes: Mapping[str, Sequence[float]], k: Any, workers: int) -> Diagram:
    """Rows are shared among processes."""
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    work = partial(_point, run.table(), k)
    if workers > 1 and len(points) > _WORTH_PROCESSES:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            try:
                found = list(pool.map(work, points, chunksize=20))
            finally:
                pool.shutdown(cancel_futures=True)
    else:
        found = list(map(work, points))
    reasons = [item for item in found if isinstance(item, str)]
    if len(reasons) == len(found):
        raise InputError(reasons[0])
    rows = np.array([[np.nan] * 5 if isinstance(item, str) else item for item in found])
    rows = rows.reshape(*map(len, axes.values()), 5)
    if at_the_edge := int(np.nansum(rows[..., 4])):
        give_notice(run.label, edge_of_the_scan(f"at {at_the_edge} points"))
    arrays = {key: np.array(values) for key, values in axes.items()}
    return Diagram(arrays, rows[..., 0], rows[..., 1], rows[..., 2:4], next(iter(reasons), ""))


def _point(table: dict[str, Any], k: Any, changes: dict[str, float]) -> list[float] | str:
    try:
        with threads.one_blas():
            found = stability_of(analysed_run(table, None, changes), k, _LENGTHS)
    except InputError as error:
        return str(error)
    fastest = found.growth.real.argmax()
    wave = np.r_[found.k[fastest], 0.0][:2]
    at_the_edge = k is None and peaks_at_the_edge(found)
    return [found.order, found.growth[fastest].real, *wave, at_the_edge]
