"""Refine each resolution of a run in turn, and estimate the error that it leaves."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kinpde.case.plan import Run
from kinpde.domain.regrid import regrid
from kinpde.errors import InputError, Notice
from kinpde.post.figures import layout
from kinpde.post.style import line_style
from kinpde.runs.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEEDS = 4
_ROUND_OFF = 1e-12
_SLOWEST = 0.5  # A lower order means that the runs do not converge yet.


@dataclass(frozen=True)
class Refinement:
    """The estimated `errors` at several `values` of a key, and the `error` of the run itself."""

    what: str
    key: str
    values: list[float]
    errors: list[float]
    order: float
    error: float
    remark: str = ""


class Study:
    """Errors are relative L¹ distances of the last density or, with no axes, of the last flux."""

    def __init__(self, run: Run, threads: int | None = None) -> None:
        if not run.recipe.evolves:
            raise InputError(
                f"{run.origin}: does not evolve in time, so there is nothing to refine"
            )
        self._run, self._threads = run, threads
        self._own = Simulation(run.table(), threads=threads)
        self._dt = self._own._solver.max_dt
        first = self._final(self._own).copy()
        self._own.run()
        self._field = self._final(self._own)
        if flaw := self._blind(first):
            raise InputError(
                f"{run.origin}: {flaw}, so it cannot show the error; "
                "compare diagnostics with kinpde sweep"
            )

    def _blind(self, first: np.ndarray) -> str | None:
        """Why the last field says nothing of the error."""
        density, now = self._own.density, self._own.diagnostics
        if not density.ndim:
            return "the flux is zero" if np.abs(self._field).max() < 1e-9 * density else None
        if not density.any() or now.get("mass_outside", 0) > now["mass"]:
            return "the density has left the grid"
        steady = np.allclose(self._field, first, rtol=1e-9, atol=0)
        return "the density does not change" if steady else None

    def refinements(self) -> Iterator[Refinement]:
        """One for each resolution that this solver has."""
        if self._run.recipe.level == "particle":
            yield from self._of_particles()
            return
        if self._run.problem.domain.ndim:
            yield self._cells()
        yield from self._velocities()
        if tolerance := getattr(self._run.recipe, "tolerance", None):
            finer = self._solve({"solver.tolerance": max(tolerance / 1000, 1e-13)})
            error = _distance(self._field, finer)
            yield Refinement("tolerance", "solver.tolerance", [tolerance], [error], math.nan, error)
        elif "dt" in self._run.recipe.known_keys() and math.isfinite(self._dt):
            dt = min(self._dt, self._own.time / self._own.steps)
            fields = [self._field, *(self._solve({"solver.dt": dt / n}) for n in (2, 4))]
            yield _extrapolated("step", "solver.dt", [dt, dt / 2, dt / 4], fields, 0)

    @staticmethod
    def _final(simulation: Simulation) -> np.ndarray:
        return simulation.density if simulation.density.ndim else simulation.flux

    def _solve(self, changes: Mapping[str, Any]) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=Notice):  # of the coarser runs
            simulation = Simulation(self._run.changed(changes).table(), threads=self._threads)
            simulation.run()
        return self._final(simulation)

    def _cells(self) -> Refinement:
        """The step shrinks with the cells, so this error includes the step's."""
        cells, dt = self._run.problem.domain.cells, getattr(self._run.recipe, "dt", None)

        def refined(factor: float) -> np.ndarray:
            changes = {"domain.cells": [round(n * factor) for n in cells]}
            step = {"solver.dt": dt / factor} if dt else {}
            return self._field if factor == 1 else self._solve(changes | step)

        factors: list[float] = [1, 2, 4]
        fields = []
        if not any(n % 2 or n < 16 for n in cells):
            with suppress(InputError):  # If a coarser run is refused, the study goes the other way.
                fields, factors = [refined(0.5)], [0.5, 1, 2]
        fields += map(refined, factors[len(fields) :])
        values = [cells[0] * factor for factor in factors]
        return _extrapolated("cells", "domain.cells", values, fields, factors.index(1))

    def _velocities(self) -> Iterator[Refinement]:
        """These converge faster than any power, so the finest run serves as the exact one."""
        axes = self._own._solver.state.coordinates()
        keys = {"theta": "n_theta", "kappa": "n_hermite", "node": "headings", "v": "n_velocity"}
        for axis, key in keys.items():
            unused = axis == "kappa" and not getattr(self._run.problem.model, "curvature", None)
            if unused or axis not in axes or key not in self._run.recipe.known_keys():
                continue
            count, key = getattr(self._run.recipe, key) or len(axes[axis]), f"solver.{key}"
            if axis == "v":
                values = [count, 2 * count, 4 * count]
                fields = [self._field, *(self._solve({key: n}) for n in values[1:])]
                yield _extrapolated("velocities", key, values, fields, 0)
                continue
            values, what = [count, 4 * math.ceil(3 * count / 8), 2 * count], "angles"
            what = {"kappa": "curvatures", "node": "headings"}.get(axis, what)
            try:
                # The largest speed along an axis grows a little, which must not change the step.
                step = {"solver.dt": 0.9 * self._dt} if math.isfinite(self._dt) else {}
                fields = [self._solve({key: n} | step) for n in values]
            except InputError as error:
                yield Refinement(what, key, [], [], math.nan, math.nan, f"not refined: {error}")
                continue
            errors = [_distance(field, fields[-1]) for field in fields[:2]]
            yield Refinement(what, key, values[:2], errors, _slope(values[:2], errors), errors[0])

    def _of_particles(self) -> Iterator[Refinement]:
        run, recipe = self._run, self._own._setup.run.recipe
        count = recipe.particles  # type: ignore[attr-defined]

        def ensemble(changes: dict[str, Any]) -> np.ndarray:
            seeds = range(run.problem.seed, run.problem.seed + _SEEDS)
            return np.array([self._solve(changes | {"seed": seed}) for seed in seeds])

        def scatter(fields: np.ndarray) -> float:
            pairs = itertools.combinations(fields, 2)
            return float(np.mean([_distance(*pair) for pair in pairs])) / math.sqrt(2)

        own, values, errors = ensemble({}), [], []
        for fewer in (
            (count // 16, count // 4) if "initial_data" not in self._own._setup.inputs else ()
        ):
            try:
                errors.append(scatter(ensemble({"solver.particles": fewer})))
                values.append(fewer)
            except InputError:
                continue  # too few for this solver
        values, errors = [*values, count], [*errors, noise := scatter(own)]
        yield Refinement(
            "particles", "solver.particles", values, errors, _slope(values, errors), noise
        )
        if "dt" not in recipe.known_keys():
            return
        kick: Callable[[Any], tuple[float, str]] | None = getattr(recipe, "kick", None)
        dt, key = kick(run.problem.model) if kick else (self._dt, "solver.dt")
        shorter = {"solver.dt": self._dt / 2, key: dt / 2}
        gap, chance = _distance(own.mean(0), ensemble(shorter).mean(0)), noise * (2 / _SEEDS) ** 0.5
        # The order is taken as one, which overestimates the error if it is higher.
        error = 2 * math.sqrt(gap**2 - chance**2) if gap > 1.5 * chance else math.nan
        remark = "" if error >= 0 else f"hidden by the sampling error, so under {2.3 * chance:.1g}"
        yield Refinement("step", key, [dt], [error], math.nan, error, remark)


def _distance(coarse: np.ndarray, fine: np.ndarray) -> float:
    edges = ([np.linspace(0, 1, n + 1) for n in field.shape] for field in (fine, coarse))
    return float(np.abs(coarse - (fine := regrid(fine, *edges))).sum() / (np.abs(fine).sum() or 1))


def _slope(values: list[Any], errors: list[float]) -> float:
    if len(values) < 2 or min(errors) < _ROUND_OFF:
        return math.nan
    return abs(float(np.polyfit(np.log(values), np.log(errors), 1)[0]))


def _extrapolated(
    what: str, key: str, values: list[Any], fields: list[np.ndarray], own: int
) -> Refinement:
    """Richardson's estimate from three runs, each twice as fine as the last."""
    gaps = [_distance(*pair) for pair in itertools.pairwise(fields)]
    if min(gaps) < _ROUND_OFF:
        return Refinement(what, key, values[:2], gaps, math.nan, gaps[own], "at round-off")
    order = math.log2(gaps[0] / gaps[1])
    errors = [gap / (1 - 2 ** -max(order, _SLOWEST)) for gap in gaps]
    remark = "does not converge yet, so the error may be larger" * (order < _SLOWEST)
    errors.append(errors[1] * 2 ** -max(order, _SLOWEST))
    return Refinement(what, key, values, errors, order, errors[own], remark)


def figure(refinements: list[Refinement]) -> Figure:
    """Each error against its resolution, with the observed slope. A ring marks the run itself."""

    def drawing(found: Refinement) -> Callable[[Any], None]:
        def draw(ax: Any) -> None:
            ax.loglog(found.values, found.errors, marker="o", **line_style(0))
            own = found.values[found.errors.index(found.error)]
            ax.plot(own, found.error, "o", ms=12, mfc="none", mec="black")
            ax.set_xticks(
                found.values,
                [f"{value:.3g}" if value < 1 else f"{value:.0f}" for value in found.values],
            )
            ax.set_xticks([], minor=True)
            ax.set(xlabel=found.what, ylabel="estimated relative $L^1$ error")
            ax.set_title(f"order {found.order:.2f}" * math.isfinite(found.order))

        return draw

    return layout(
        [[drawing(found) for found in refinements if found.error > 0] or [lambda ax: None]]
    )
