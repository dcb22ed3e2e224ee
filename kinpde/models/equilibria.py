"""The homogeneous equilibria of an alignment law.

Their order m = |J|/ρ solves m = P(rate, σ, tumble), with the rate and σ taken at the flux mρ.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from kinpde.coefficients.vicsek_gci import mean_cosine
from kinpde.core.variables import CROWD, Variables
from kinpde.models.law import Law

_ORDERS = np.r_[np.geomspace(1e-7, 1 / 64, 12, endpoint=False), np.linspace(1 / 64, 1, 64)]
_DEEPEST_FRACTION = 400
_CURVE_POINTS = 4096


def order_of(law: Law, rate: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """P: the order of agents that turn toward a fixed direction.

    With tumbling it is the continued fraction of the modes' three-term recurrence.
    """
    p, sphere = law.fold, law.components == 3
    with np.errstate(all="ignore"):
        kappa = np.minimum(np.nan_to_num(rate / (p * sigma), nan=0.0), 1e15)
        if not law.tumble:
            return mean_cosine(kappa, sphere)
        deepest = min(_DEEPEST_FRACTION, 24 + int(8 * np.sqrt(np.max(kappa))))
        for j in range(deepest, 0, -1):
            square = j * (j + 1) if sphere else (j * p) ** 2
            pull = rate * (square / (2 * j + 1) if sphere else j * p / 2)
            decay = sigma * square + law.tumble
            if j == deepest:
                ratio = tail_ratio(pull, decay)
            ratio = pull / (decay + pull * ratio)
    return ratio


def tail_ratio(pull: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """The r = pull/(decay + pull r) that closes the recurrence; without noise it is far from 0."""
    return 2 * pull / (decay + np.hypot(decay, 2 * pull))


def excess(law: Law, variables: Variables, order: np.ndarray) -> np.ndarray:
    """P − m. Where a formula is out of its range there is no equilibrium, and this is −m."""
    trial = {**variables, "flux": order * variables["density"]}
    rate = law.rate.where_defined(trial)
    sigma = law.sigma.where_defined(trial)
    return order_of(law, rate * ((sigma > 0) | (law.tumble > 0)), sigma) - order


def root(law: Law, variables: Variables, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The root of `excess` between two orders at which its signs differ."""
    from scipy.optimize.elementwise import find_root

    names = [name for name, values in variables.items() if np.ndim(values)]

    def signed(order: np.ndarray, *values: np.ndarray) -> np.ndarray:
        return excess(law, {**variables, **dict(zip(names, values, strict=True))}, order)

    arrays = tuple(variables[name] for name in names)
    return find_root(signed, (low, high), args=arrays, tolerances={"xrtol": 1e-14}).x


def greatest_order(law: Law, variables: Variables) -> np.ndarray:
    """The most ordered equilibrium at each density and place, or 0 where there is none."""
    shape = np.broadcast_shapes(
        *(np.shape(variables[n]) for n in {"density", *law.turning_names} - {"flux"})
    )
    if "flux" not in law.turning_names:
        return np.broadcast_to(excess(law, variables, np.zeros(())), shape)
    if law.rate.changes or law.sigma.changes or math.prod(shape) > _CURVE_POINTS:
        return _greatest_order(law, variables, shape)
    # An inflow asks for the same orders in every step.
    names = sorted({"density", *law.turning_names} - {"flux"})
    columns = [np.broadcast_to(variables[name], shape).astype(float).tobytes() for name in names]
    return _remembered(law, tuple(names), tuple(columns)).reshape(shape).copy()


@lru_cache(maxsize=32)
def _remembered(law: Law, names: tuple[str, ...], columns: tuple[bytes, ...]) -> np.ndarray:
    variables = dict(zip(names, map(np.frombuffer, columns), strict=True))
    return _greatest_order(law, variables, variables["density"].shape)


def _greatest_order(law: Law, variables: Variables, shape: tuple[int, ...]) -> np.ndarray:
    if not law.turning_names <= CROWD:
        return _search(law, variables, shape)
    unique, places = np.unique(variables["density"], return_inverse=True)
    return _of_densities(law, unique)[places].reshape(shape)


def _of_densities(law: Law, rising: np.ndarray) -> np.ndarray:
    """Many densities take their orders from a curve, except near a jump."""
    if len(rising) <= _CURVE_POINTS:
        return _search(law, {"density": rising}, rising.shape)
    nodes = rising[np.linspace(0, len(rising) - 1, _CURVE_POINTS).astype(int)]
    orders = np.interp(rising, nodes, _of_densities(law, nodes))
    rough = np.abs(excess(law, {"density": rising}, orders)) > 1e-7
    orders[rough] = _search(law, {"density": rising[rough]}, (rough.sum(),))
    return orders


def _search(law: Law, variables: Variables, shape: tuple[int, ...]) -> np.ndarray:
    """Find the last of `_ORDERS` that is below an equilibrium, and then that equilibrium."""
    needed = {name: variables[name] for name in {"density", *law.turning_names} - {"flux", "t"}}
    flat = {name: np.broadcast_to(values, shape).ravel() for name, values in needed.items()}
    time = {"t": variables["t"]} if "t" in law.turning_names else {}
    trials = _ORDERS[:-1]
    orders = np.zeros(math.prod(shape))
    for first in range(0, len(orders), _CURVE_POINTS):
        block = {name: values[first : first + _CURVE_POINTS] for name, values in flat.items()}
        count = len(block["density"])
        repeated = {name: np.repeat(values, len(trials)) for name, values in block.items()}
        rising = excess(law, repeated | time, np.tile(trials, count)).reshape(count, -1) > 0
        ordered = np.flatnonzero(rising.any(axis=1))
        if len(ordered):
            last = len(trials) - 1 - rising[ordered, ::-1].argmax(axis=1)
            places = {name: values[ordered] for name, values in block.items()}
            orders[first + ordered] = root(law, places | time, _ORDERS[last], _ORDERS[last + 1])
    return orders.reshape(shape)


def all_orders(law: Law, density: float, trials: int = 2048, polish: bool = True) -> np.ndarray:
    """Every positive order that is an equilibrium at one density, rising; roughly or polished."""
    orders = np.r_[
        np.geomspace(1e-7, 1 / trials, 24, endpoint=False), np.arange(1, trials + 1) / trials
    ]
    variables = {"density": np.float64(density)}
    changes = np.flatnonzero(np.diff(excess(law, variables, orders) > 0))
    if not (polish and len(changes)):
        return orders[changes]
    return root(law, variables, orders[changes], orders[changes + 1])


def concentration_of(order: np.ndarray, sphere: bool = False) -> np.ndarray:
    """The κ whose `mean_cosine` is this order."""
    wanted, dimensions = np.clip(order, 1e-4 if sphere else 1e-100, 1 - 1e-6), 3 if sphere else 2
    kappa = wanted * (dimensions - wanted**2) / (1 - wanted**2)
    for _ in range(4):  # Newton's method, from a start that is within a few percent
        mean = mean_cosine(kappa, sphere)
        kappa = kappa - (mean - wanted) / (1 - mean**2 - (dimensions - 1) * mean / kappa)
    return kappa


def equilibrium_concentration(law: Law, variables: Variables) -> np.ndarray:
    """κ of the headings exp(κ cos p(θ − θ̄)) that an `angle` stands for.

    With tumbling that is the nearest such law. Agents that never align take the rate 1 here.
    """
    if not law.rate:
        sigma = law.sigma.where_defined({**variables, "flux": variables["density"]})
        return 1 / np.maximum(law.fold * sigma + law.tumble, 0.05)
    if law.is_constant and not law.tumble:
        return np.asarray(law.rate.at({}) / (law.fold * law.sigma.at({})))
    order = greatest_order(law, variables)
    return np.where(order > 0, concentration_of(order, law.components == 3), 0.0)


def equilibrium_crowd(law: Law, variables: Variables) -> tuple[np.ndarray, dict[str, Any]]:
    """The concentration at a `density`, and the variables with that equilibrium's `flux`."""
    kappa = equilibrium_concentration(law, variables)
    flux = variables["density"] * mean_cosine(kappa, law.components == 3)
    return kappa, {**variables, "flux": flux}
