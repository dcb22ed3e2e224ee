"""Notices for settings whose detail is finer than a solver follows."""

from collections.abc import Iterator
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from kinpde.core.formula import Formula, evaluate, names_in
from kinpde.domain.box import Domain
from kinpde.domain.detail import detail_of
from kinpde.models.initial import Formulas
from kinpde.models.law import FORMULA_KEYS
from kinpde.models.potentials import FormulaPotential, Potential, WallPotential
from kinpde.models.problem import Problem
from kinpde.particles.flocks.landscape import finest_grid
from kinpde.schemes import Recipe

_MASS_ERROR = 0.05
_ANYWHERE = np.zeros((), bool)  # Between the centres, a formula may be undefined.
_CROWD = {"density": np.float64(1), "flux": np.float64(0.5), "t": np.float64(0)}
_REMEDY = "raise domain.cells"


def coarseness(problem: Problem, recipe: Recipe, blank: bool) -> list[str]:
    """A `blank` solver has no start. Particles feel the cells only through their default step."""
    if recipe.level != "particle":
        return [*_model_doubts(problem), *(() if blank else _start_doubts(problem))]
    if getattr(recipe, "dt", None):
        return []
    return list(_law_doubts(problem, finest_grid(problem.domain)))


def _start_doubts(problem: Problem) -> Iterator[str]:
    """Of the initial formulas."""
    initial, domain = problem.initial, problem.domain
    for key in ("density", "f", "angle", "elevation", "concentration"):
        formula = getattr(initial, key) if isinstance(initial, Formulas) else None
        if not _is_text(formula) or "v" in formula.names:
            continue
        for view in {"angle": (_cosine, _sine), "f": (_density_of,)}.get(key, (_values,)):
            lost, share = detail_of(partial(view, formula), formula.names, domain)
            if key in ("density", "f") and abs(share - 1) > _MASS_ERROR:
                yield f"the cell centres hold {share:.0%} of the mass of initial.{key}; {_REMEDY}"
            elif lost:
                yield _too_fine(f"initial.{key}")


def _law_doubts(problem: Problem, domain: Domain) -> Iterator[str]:
    """Of the law at time zero, on the cells of this domain."""
    law = getattr(problem.model, "law", None)
    for key in FORMULA_KEYS if law else ():
        value = getattr(law, key)
        if _is_text(value) and detail_of(partial(_values, value), value.names, domain).lost:
            yield _too_fine(f"model.{key}")


def _model_doubts(problem: Problem) -> Iterator[str]:
    """Of the law and the potential, at time zero."""
    potential, domain = getattr(problem.model, "potential", None), problem.domain
    yield from _law_doubts(problem, domain)
    if isinstance(potential, WallPotential) and potential.range < max(domain.spacing):
        yield f"model.potential.range is shorter than a cell; {_REMEDY}"
    if isinstance(potential, FormulaPotential):
        names = names_in(potential.value)
        forces = (partial(_force, potential, domain, axis) for axis in range(domain.ndim))
        if any(detail_of(force, names, domain).lost for force in forces):
            yield _too_fine("the force of model.potential")


def _is_text(value: Any) -> TypeGuard[Formula]:
    """A Python function may hold data on the cells, so it is asked for no other points."""
    return isinstance(value, Formula) and not value.thing


def _too_fine(what: str) -> str:
    return f"{what} has a peak or a dip that is narrower than a cell; {_REMEDY}"


def _values(value: Any, variables: dict[str, Any]) -> np.ndarray:
    return evaluate("", value, variables | _CROWD, where=_ANYWHERE)


def _cosine(angle: Any, variables: dict[str, Any]) -> np.ndarray:
    return np.cos(_values(angle, variables))


def _sine(angle: Any, variables: dict[str, Any]) -> np.ndarray:
    return np.sin(_values(angle, variables))


def _density_of(f: Any, variables: dict[str, Any]) -> Any:
    """Up to a factor, and roughly: the centres and the finer points share these angles."""
    return sum(_values(f, variables | {"theta": np.float64(a)}) for a in np.arange(16) * np.pi / 8)


def _force(potential: Potential, domain: Domain, axis: int, at: dict[str, Any]) -> np.ndarray:
    return potential.force(np.array(np.broadcast_arrays(*at.values())), domain, 0.0)[axis]
