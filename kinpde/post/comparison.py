"""Distances between runs, across levels and grids."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kinpde.domain.regrid import regrid
from kinpde.errors import InputError, refuse
from kinpde.post.figures import distance_figure
from kinpde.post.runs import Sources, domain_of, named
from kinpde.store.reader import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Comparison:
    """Each run's distances from the first, by name, at the times that all have stored."""

    results: dict[str, Result]
    field: str
    time: np.ndarray
    l1: dict[str, np.ndarray]
    l2: dict[str, np.ndarray]
    max: dict[str, np.ndarray]

    def figure(self) -> Figure:
        """The runs laid over one another at the last common time, and the distances over time."""
        norms = {"L¹": self.l1, "L²": self.l2, "max": self.max}
        return distance_figure(self.results, self.time, norms, self.field)


def compare(sources: Sources, field: str = "density") -> Comparison:
    """L¹, L² and max distances of `density` or `flux`, each relative to that norm of the first run.

    The fields are averaged conservatively onto the coarsest grid, where the domains overlap.
    """
    results = named(sources)
    if len(results) < 2:
        raise InputError("comparing needs at least two results")
    if field not in ("density", "flux"):
        raise refuse("field", field, "should be density or flux")
    time, frames = _common_frames(list(results.values()))
    norms = np.array([_distances(list(results.values()), row, field) for row in frames])
    by_name = [dict(zip(list(results)[1:], norms[:, :, n].T, strict=True)) for n in range(3)]
    return Comparison(results, field, time, *by_name)


def final_distance(reference: Result, other: Result) -> float:
    """The relative L¹ distance of density at the last time that both have stored."""
    pair = [reference, other]
    return _distances(pair, _common_frames(pair)[1][-1], "density")[0][0]


def _common_frames(results: list[Result]) -> tuple[np.ndarray, np.ndarray]:
    """The shared times, and their index (time, result) in each result."""
    rounded = [np.array([float(f"{t:.10g}") for t in result.time]) for result in results]
    shared = rounded[0]
    for times in rounded:
        shared = np.intersect1d(shared, times)
    if not len(shared):
        raise InputError(f"{', '.join(r.origin for r in results)}: have stored no common time")
    return shared, np.stack([np.searchsorted(times, shared) for times in rounded], axis=1)


def _common_edges(results: list[Result]) -> list[np.ndarray]:
    domains, paths = [domain_of(r) for r in results], ", ".join(r.origin for r in results)
    if len({domain.ndim for domain in domains}) > 1:
        raise InputError(f"{paths}: differ in their number of space axes")
    edges = []
    for axis in range(domains[0].ndim):
        low, high = max(d.lower[axis] for d in domains), min(d.upper[axis] for d in domains)
        if low >= high:
            raise InputError(f"{paths}: their domains do not overlap")
        step = max(domain.spacing[axis] for domain in domains)
        edges.append(np.linspace(low, high, 1 + max(1, round((high - low) / step))))
    return edges


def _distances(results: list[Result], frames: np.ndarray, field: str) -> list[list[float]]:
    for result in results:
        if field not in result:
            raise InputError(f"{result.origin}: holds no {field}")
    edges = _common_edges(results)
    reference, *others = (
        regrid(result.read(field, int(frame)), domain_of(result).edges(), edges)
        for result, frame in zip(results, frames, strict=True)
    )
    if any(np.shape(other) != np.shape(reference) for other in others):
        raise InputError("the fluxes differ in their number of components")

    def norms(values: np.ndarray) -> np.ndarray:
        sizes = np.ravel(np.linalg.norm(values, axis=-1) if field == "flux" else values)
        return np.array([np.linalg.norm(sizes, order) for order in (1, 2, np.inf)])

    scale = np.where(norms(reference) > 0, norms(reference), 1.0)
    return [(norms(other - reference) / scale).tolist() for other in others]
