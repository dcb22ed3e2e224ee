"""Notices for settings whose detail is finer than a solver follows."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from kinpde.core.coefficient import Coefficient
from kinpde.core.intervals import Interval
from kinpde.core.state import State
from kinpde.core.variables import CROWD
from kinpde.domain.box import Domain, DomainKey
from kinpde.domain.detail import detail_of
from kinpde.domain.probe import situations, window_of
from kinpde.errors import NoticeText
from kinpde.models.initial import Formulas
from kinpde.models.potentials import WallPotential
from kinpde.models.problem import Problem
from kinpde.particles.flocks.landscape import finest_grid
from kinpde.schemes import Recipe

_MASS_ERROR = 0.05
_REMEDY = "raise domain.cells"


class _Landscape(NamedTuple):
    """A formula in place, or its derivative `along` an axis."""

    formula: Coefficient
    along: str = ""


class Coarseness:
    """Calling it gives the notices for all times so far. All ranks call it together.

    A `blank` solver has no start. Particles feel the cells only through their default step.
    """

    def __init__(self, problem: Problem, recipe: Recipe, state: State, blank: bool) -> None:
        self._state = state
        domain = problem.domain
        self._landscapes = list(_landscapes(problem, recipe.level))
        self._notices: list[NoticeText] = []
        if recipe.level != "particle":
            self._notices += _wall_notices(problem)
            self._notices += () if blank else _start_notices(problem)
        elif getattr(recipe, "dt", None):
            self._landscapes = []
        else:
            domain = finest_grid(domain)
        self._key = DomainKey(domain, with_cells=True)

    def __call__(self, time: float) -> list[NoticeText]:
        feels_crowd = any(landscape.formula.names & CROWD for landscape in self._landscapes)
        peak = self._state.density_bound() if feels_crowd else 1.0
        notices = list(self._notices)
        for landscape in self._landscapes:
            names = landscape.formula.names
            for window in _windows_until(time if "t" in names else 0.0):
                if _is_too_fine(landscape, self._key, window, peak if names & CROWD else 1.0):
                    force = "the force of " if landscape.along else ""
                    notices.append(_too_fine(force + landscape.formula.key.removesuffix(".value")))
        return notices


@lru_cache(maxsize=256)
def _is_too_fine(
    landscape: _Landscape, key: DomainKey, window: tuple[float, float], peak: float
) -> bool:
    formula, along = landscape
    for situation in situations(formula, key.domain, window, peak, along):
        values = partial(_values, formula, situation, along)
        bounds = partial(_bounds, formula, situation, along)
        if detail_of(values, formula.names, key.domain, bounds).lost:
            return True
    return False


def _windows_until(time: float) -> Iterator[tuple[float, float]]:
    window = window_of(0.0)
    yield window
    while window[1] < time:
        window = window_of(window[1])
        yield window


def _landscapes(problem: Problem, level: str) -> Iterator[_Landscape]:
    """A Python function may hold data on the cells, so it is asked for no other points."""
    for term in getattr(problem.model, "terms", ()):
        for formula in term.coefficients:
            axes = [] if formula.is_function else sorted(formula.names & {*problem.domain.axes})
            if term.role != "potential" and axes:
                yield _Landscape(formula)
            elif level != "particle":
                yield from (_Landscape(formula, along) for along in axes)


def _wall_notices(problem: Problem) -> Iterator[NoticeText]:
    potential = getattr(problem.model, "potential", None)
    if isinstance(potential, WallPotential) and potential.range < max(problem.domain.spacing):
        yield NoticeText("fine_detail", f"model.potential.range is shorter than a cell; {_REMEDY}")


def _start_notices(problem: Problem) -> Iterator[NoticeText]:
    """Of the initial formulas."""
    for key in ("density", "f", "angle", "elevation", "concentration"):
        value = getattr(problem.initial, key) if isinstance(problem.initial, Formulas) else None
        formula = Coefficient(f"initial.{key}", value or 0.0)
        if not (formula.is_function or "v" in formula.names):
            yield from _formula_notices(key, formula, problem.domain)


def _formula_notices(key: str, formula: Coefficient, domain: Domain) -> Iterator[NoticeText]:
    plain = partial(_values, formula, {}, "")
    if key == "angle":
        details = [
            detail_of(lambda at, wave=wave: wave(plain(at)), formula.names, domain)  # type: ignore[misc]
            for wave in (np.cos, np.sin)
        ]
    elif key == "f":
        details = [detail_of(partial(_density_of, formula), formula.names, domain)]
    else:
        details = [detail_of(plain, formula.names, domain, partial(_bounds, formula, {}, ""))]
    for lost, share in details:
        if key in ("density", "f") and abs(share - 1) > _MASS_ERROR:
            yield NoticeText(
                "sampled_mass",
                f"the cell centres hold {share:.0%} of the mass of initial.{key}; {_REMEDY}",
            )
        elif lost:
            yield _too_fine(f"initial.{key}")


def _too_fine(what: str) -> NoticeText:
    return NoticeText(
        "fine_detail", f"{what} has a peak or a dip that is narrower than a cell; {_REMEDY}"
    )


def _values(
    formula: Coefficient, situation: dict[str, Any], along: str, places: dict[str, np.ndarray]
) -> np.ndarray:
    return formula.where_defined(places | situation, along)


def _bounds(
    formula: Coefficient, situation: dict[str, Any], along: str, boxes: dict[str, Interval]
) -> Interval:
    found = formula.bounds(boxes | situation, along)
    assert found is not None
    return found


def _density_of(f: Coefficient, places: dict[str, np.ndarray]) -> Any:
    """Up to a factor, and roughly: the centres and the finer points share these angles."""
    return sum(_values(f, {"theta": angle}, "", places) for angle in np.arange(16) * np.pi / 8)
