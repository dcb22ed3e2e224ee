"""Steps that are short enough to follow a law, a potential or an inflow that changes in time.

The limits of stability see only the present, so they would step over a pulse or a quick cycle.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from kinpde.core.formula import Value, codes_in, evaluate, names_in
from kinpde.core.splitting import State
from kinpde.domain.boundaries.base import Boundary
from kinpde.domain.box import Domain, with_cells
from kinpde.models.alignment import Alignment
from kinpde.models.law import CROWD
from kinpde.models.potentials import FormulaPotential
from kinpde.models.problem import Problem

_LARGEST_EFFECT = 0.01  # of a term's change within one step
_MOST_HALVINGS = 12
_LARGEST_TURN = 0.5  # by a force, in one step
_INFLOW_CELLS = 2  # over which an error in the entering mass soon spreads
_PLACES = 256
# Shares of a step, too uneven to fall in time with a cycle
_MOMENTS = np.r_[0, np.arange(1, 32) * (math.sqrt(5) - 1) / 2 % 1, 1][:, None]
# For each place: its shares of the box's sides, of the peak density, and its polarisation
_SHARES = np.outer(np.sqrt([2, 3, 7, 11, 13]), np.arange(1, _PLACES + 1)) % 1


class Crowd(NamedTuple):
    """The present densities."""

    mean: float = 1.0
    peak: float = 1.0


class Term(NamedTuple):
    """`parts` act together, and each gives values (moment, place) at some times.

    `unit` is the product of value and time that has an effect of 1.
    """

    parts: list[Callable[[np.ndarray, Crowd], np.ndarray]]
    unit: float


def foresight(problem: Problem, state: State) -> Callable[[float, float], float] | None:
    """For a time and an intended step, a shorter step or infinity. None if nothing changes."""
    model, domain = problem.model, problem.domain
    if not isinstance(model, Alignment):
        return None
    places = np.array(domain.lower)[:, None] + np.diag(domain.sides) @ _SHARES[: domain.ndim]
    groups: list[tuple[tuple[Value, ...], float]] = []
    if law := model.law:
        groups = [((law.rate, law.sigma, law.tumble), model.epsilon)]
        groups += [((law.speed,), min(domain.spacing))] if domain.ndim else []
    terms: list[Term] = []
    feels_crowd, force_at = False, None
    for values, unit in groups:
        if "t" in names_in(*values):
            terms += [Term([partial(_sampled, value, domain, places) for value in values], unit)]
            feels_crowd |= bool(names_in(*values) & CROWD)
    for axis, high, side in domain.each_side():
        if "t" in side._names:
            ends = places.copy()
            ends[axis] = (domain.upper if high else domain.lower)[axis]
            ends = ends if side._names & set(domain.axes) else ends[:, :1]
            variables = dict(zip(domain.axes, ends, strict=True))
            unit = _INFLOW_CELLS * domain.spacing[axis]
            terms += [Term([partial(_entering, side, variables)], unit)]
            feels_crowd = True
    if isinstance(potential := model.potential, FormulaPotential) and potential.changes:
        force = partial(_force, potential.value, domain, places)
        terms += [Term([partial(force, axis)], 1) for axis in range(domain.ndim)]
        force_at = partial(potential.force, np.array(with_cells(domain, 4096).points()), domain)

    def longest(time: float, dt: float) -> float:
        crowd = Crowd(*state.density_scales()) if feels_crowd else Crowd()
        steepest = np.abs(force_at(time)).max() if force_at else 0.0
        for halvings in range(_MOST_HALVINGS):
            step = dt / 2**halvings
            gentle = step * steepest <= _LARGEST_TURN
            if gentle and all(_follows(term, crowd, time, step) for term in terms):
                return step if halvings else math.inf
        return dt / 2**_MOST_HALVINGS

    return longest if terms else None


def _sampled(
    value: Value, domain: Domain, points: np.ndarray, times: np.ndarray, crowd: Crowd
) -> np.ndarray:
    if getattr(value, "thing", None) and times.ndim:  # A Python function expects one time.
        rows = (_sampled(value, domain, points, time, crowd) for time in times.ravel())
        return np.array([np.broadcast_to(row, points.shape[1:]) for row in rows])
    density = crowd.peak * _SHARES[3] ** 2  # Most agents may live far below the peak.
    variables = {"density": density, "flux": density * _SHARES[4], "t": times}
    variables |= zip(domain.axes, points, strict=True)
    return evaluate("", value, variables, where=np.zeros((), bool))


def _force(
    value: Value, domain: Domain, points: np.ndarray, axis: int, times: np.ndarray, crowd: Crowd
) -> np.ndarray:
    shift = 1e-4 * domain.sides[axis] * (np.arange(domain.ndim) == axis)[:, None]
    there, here = (_sampled(value, domain, at, times, crowd) for at in (points + shift, points))
    return (there - here) / shift.sum()


def _entering(
    side: Boundary, places: dict[str, np.ndarray], times: np.ndarray, crowd: Crowd
) -> np.ndarray:
    """The reservoir's density times its heading, against what the box holds or is about to."""
    one_by_one = any(code.thing for _, code in codes_in(side.setting()))
    states = [side.reservoir(places | {"t": t}) for t in (times[:, 0] if one_by_one else [times])]
    values = np.reshape(
        [density[..., None] * heading for density, heading in states], (len(times), -1)
    )
    return values / max(crowd.mean, np.abs(values).max(), 1e-300)


def _follows(term: Term, crowd: Crowd, time: float, dt: float) -> bool:
    """Where the term is stiff, its change counts against the size of all its parts."""
    parts = [np.atleast_2d(part(time + dt * _MOMENTS, crowd)) for part in term.parts]
    size = sum(np.abs(values).max(axis=0) for values in parts)
    change = sum(np.ptp(values, axis=0) for values in parts)
    return bool(np.all(dt * change <= _LARGEST_EFFECT * (term.unit + dt * size)))
