"""Steps that are short enough to follow a law or a potential that changes in time.

The limits of stability see only the present, so they would step over a pulse or a quick cycle.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kinpde.core.formula import Value, evaluate, names_in
from kinpde.models.alignment import Alignment
from kinpde.models.potentials import FormulaPotential
from kinpde.models.problem import Problem

_LARGEST_EFFECT = 0.01  # of a term's change within one step
_MOST_HALVINGS = 12
# Shares of a step and of the box, too uneven to fall in time with a cycle
_MOMENTS = np.r_[0, np.arange(1, 32) * (math.sqrt(5) - 1) / 2 % 1, 1][:, None]
_PLACES = np.outer(np.sqrt([2, 3, 7]), np.arange(1, 13)) % 1

# Values (moment, place) at some times, and the product of value and time that has an effect of 1
Term = tuple[Callable[[np.ndarray], np.ndarray], float]


def foresight(problem: Problem) -> Callable[[float, float], float] | None:
    """For a time and an intended step, a shorter step or infinity. None if nothing changes."""
    model, domain = problem.model, problem.domain
    if not isinstance(model, Alignment):
        return None
    places = np.array(domain.lower)[:, None] + np.diag(domain.sides) @ _PLACES[: domain.ndim]

    def sampled(value: Value, points: np.ndarray, times: np.ndarray) -> np.ndarray:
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
    if isinstance(model.potential, FormulaPotential) and model.potential.changes:
        terms += [(partial(force, model.potential.value, axis), 1) for axis in range(domain.ndim)]
    return partial(_longest, terms) if terms else None


def _longest(terms: list[Term], time: float, dt: float) -> float:
    for halvings in range(_MOST_HALVINGS):
        if all(_follows(term, time, dt / 2**halvings) for term in terms):
            return dt / 2**halvings if halvings else math.inf
    return dt / 2**_MOST_HALVINGS


def _follows(term: Term, time: float, dt: float) -> bool:
    """Where the term is stiff, its relative change counts."""
    values, unit = term[0](time + dt * _MOMENTS), term[1]
    allowed = _LARGEST_EFFECT * (unit + dt * np.abs(values).max(axis=0))
    return bool((dt * np.ptp(values, axis=0) <= allowed).all())
