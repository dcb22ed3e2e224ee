"""`kinpde.equilibria`: all homogeneous equilibria of a law, and which of them are stable."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kinpde.analysis.growth import analysed_run
from kinpde.analysis.linear import can_be_isotropic
from kinpde.case.plan import Source
from kinpde.errors import refuse
from kinpde.models.alignment import Alignment
from kinpde.models.equilibria import all_orders, excess
from kinpde.models.law import Law

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Equilibria:
    """One row for each equilibrium: its `density`, its `order` |J|/ρ, and whether it is `stable`.

    That is against homogeneous changes of the order. At the densities of `transitions`, a branch
    begins or ends.
    """

    density: np.ndarray
    order: np.ndarray
    stable: np.ndarray
    transitions: np.ndarray

    def figure(self) -> Figure:
        """The branches over the density."""
        from kinpde.analysis.figures import branches

        return branches(self)


def equilibria(
    case: Source, set: Mapping[str, Any] | None = None, density: Any = None
) -> Equilibria:
    """The equilibria of a case's model at some densities, by default up to twice its own."""
    problem = analysed_run(case, "kinetic", set).problem
    model = problem.model
    assert isinstance(model, Alignment)
    if density is None:
        own = getattr(problem.initial, "density", None)
        density = (own if isinstance(own, float) and own else 1.0) * np.linspace(0.01, 2, 200)
    densities = np.unique(np.asarray(density, float))
    if not (len(densities) and densities[0] > 0 and np.isfinite(densities).all()):
        raise refuse("density", density, "must be positive, finite numbers")
    law = model.law
    if law.turns_as_vicsek:
        orders = np.full(len(densities), model.coefficients().c1)
        return Equilibria(densities, orders, orders > 0, np.empty(0))
    rows, counts = list[tuple[float, float, bool]](), []
    for value in densities:
        orders = all_orders(law, value)
        counts.append(len(orders))
        if can_be_isotropic(model, value):
            orders = np.r_[0.0, orders]
        # Just above a stable order, the order falls.
        above = excess(law, {"density": value}, orders + 1e-7 * np.minimum(1, 1 - orders))
        rows += zip([value] * len(orders), orders, above <= 0, strict=True)
    changes = np.flatnonzero(np.diff(counts))
    transitions = [found for n in changes for found in _transitions(law, *densities[n : n + 2])]
    at, orders, stable = (np.array(column) for column in zip(*rows, strict=True))
    return Equilibria(at, orders, stable, np.array(transitions))


def _transitions(law: Law, low: float, high: float) -> list[float]:
    """Where the number of ordered equilibria changes, by bisection."""

    def count(density: float) -> int:
        return len(all_orders(law, density, 16384, polish=False))

    if high - low < 1e-9 * high or count(low) == count(high):
        return [(low + high) / 2] * (count(low) != count(high))
    if high - low < 1e-5 * high:  # Round-off must not split one transition into several.
        middle = (low + high) / 2
        return _transitions(
            law, *((middle, high) if count(middle) == count(low) else (low, middle))
        )
    return _transitions(law, low, (low + high) / 2) + _transitions(law, (low + high) / 2, high)
