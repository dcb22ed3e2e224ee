"""Steps that are short enough to follow a law, a potential or an inflow that changes in time.

The limits of stability see only the present, so they would step over a pulse or a quick cycle.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kinpde.core.formula import Value, evaluate, names_in
from kinpde.domain.boundaries.base import Boundary
from kinpde.models.alignment import Alignment
from kinpde.models.potentials import FormulaPotential, with_cells
from kinpde.models.problem import Problem

_LARGEST_EFFECT = 0.01  # of a term's change within one step
_MOST_HALVINGS = 12
_LARGEST_TURN = 0.5  # by a force, in one step
_INFLOW_CELLS = 2  # over which an error in the entering mass soon spreads
# Shares of a step and of the box, too uneven to fall in time with a cycle
_MOMENTS = np.r_[0, np.arange(1, 32) * (math.sqrt(5) - 1) / 2 % 1, 1][:, None]
_PLACES = np.outer(np.sqrt([2, 3, 7]), np.arange(1, 65)) % 1

# Values (moment, place) at some times, and the product of value and time that has an effect of 1
Term = tuple[Callable[[np.ndarray], np.ndarray], float]


def foresight(problem: Problem) -> Callable[[float, float], float] | None:
    """For a time and an intended step, a shorter step or infinity. None if nothing changes."""
    model, domain = problem.model, problem.domain
    if not isinstance(model, Alignment):
        return None
    places = np.array(domain.lower)[:, None] + np.diag(domain.sides) @ _PLACES[: domain.ndim]

    def sampled(value: Value, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        if getattr(value, "thing", None) and times.ndim:  # A Python function expects one time.
            rows = (sampled(value, points, time) for time in times.ravel())
            return np.array([np.broadcast_to(row, points.shape[1:]) for row in rows])
        crowd = {"density": np.float64(1), "flux": np.float64(0.5), "t": times}
        variables = dict(zip(domain.axes, points, strict=True)) | crowd
        return evaluate("", value, variables, where=np.zeros((), bool))

    def force(value: Value, axis: int, times: np.ndarray) -> np.ndarray:
        shift = 1e-4 * domain.sides[axis] * (np.arange(domain.ndim) == axis)[:, None]
        return (sampled(value, places + shift, times) - sampled(value, places, times)) / shift.sum()

    units = {"rate": model.epsilon, "sigma": model.epsilon}
    units |= {"speed": min(domain.spacing)} if domain.ndim else {}
    terms: list[Term] = [
        (partial(sampled, getattr(model.law, key), places), unit)
        for key, unit in units.items()
        if model.law and "t" in names_in(getattr(model.law, key))
    ]
    for axis, high, side in domain.each_side():
        if "t" in side._names:
            ends = places.copy()
            ends[axis] = (domain.upper if high else domain.lower)[axis]
            variables = dict(zip(domain.axes, ends, strict=True))
            terms += [(partial(_entering, side, variables), _INFLOW_CELLS * domain.spacing[axis])]
    if isinstance(potential := model.potential, FormulaPotential) and potential.changes:
        terms += [(partial(force, potential.value, axis), 1) for axis in range(domain.ndim)]
        probes = with_cells(domain, 4096).points()
        return partial(_longest, terms, partial(potential.force, np.array(probes), domain))
    return partial(_longest, terms, None) if terms else None


def _entering(side: Boundary, places: dict[str, np.ndarray], times: np.ndarray) -> np.ndarray:
    """The reservoir's density times its heading, at a few of the times."""
    states = (side.reservoir(places | {"t": time}) for time in times[[*range(12), -1], 0])
    return np.array([(density[:, None] * heading).ravel() for density, heading in states])


def _longest(
    terms: list[Term], force_at: Callable[[float], np.ndarray] | None, time: float, dt: float
) -> float:
    steepest = np.abs(force_at(time)).max() if force_at else 0.0
    for halvings in range(_MOST_HALVINGS):
        step = dt / 2**halvings
        if step * steepest <= _LARGEST_TURN and all(_follows(term, time, step) for term in terms):
            return step if halvings else math.inf
    return dt / 2**_MOST_HALVINGS


def _follows(term: Term, time: float, dt: float) -> bool:
    """Where the term is stiff, its relative change counts."""
    values, unit = term[0](time + dt * _MOMENTS), term[1]
    allowed = _LARGEST_EFFECT * (unit + dt * np.abs(values).max(axis=0))
    return bool((dt * np.ptp(values, axis=0) <= allowed).all())
