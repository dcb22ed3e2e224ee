"""How far a particle may fly in one step without missing a law's variation in place."""

import itertools
import math

import numpy as np

from kinpde.core.formula import names_in
from kinpde.domain.box import Domain
from kinpde.models.law import CROWD, FORMULA_KEYS, Law

_POINTS = 2**16  # at which a formula is examined
_FEWEST_CELLS = 64
_MOMENTS = np.array([0, 0.13, 0.38, 0.62, 1])  # shares of the run


def finest_grid(domain: Domain) -> Domain:
    """Steps follow no detail that is finer than this grid's, or a jump would bring them to zero."""
    return domain.model_copy(update={"cells": [max(n, _FEWEST_CELLS) for n in domain.cells]})


def feature_length(law: Law, domain: Domain, end: float) -> float:
    """The shortest distance in which the rate, σ or the speed changes by its range.

    A range counts as at least half of the largest value, since a weak ripple matters little.
    """
    shortest, finest = math.inf, finest_grid(domain)
    for key in FORMULA_KEYS:
        formula = getattr(law, key)
        if not any(used := [name in names_in(formula) for name in domain.axes]):
            continue
        count = round(_POINTS ** (1 / sum(used)))
        cells = [max(n, count) if use else 1 for n, use in zip(finest.cells, used, strict=True)]
        grid = domain.model_copy(update={"cells": cells})
        # One entry for each point, as a Python function gets them from the particles
        places = dict(zip(grid.axes, map(np.ravel, grid.points()), strict=True))
        ones = np.ones(math.prod(cells))
        times = end * _MOMENTS if "t" in formula.names else [0.0]
        densities = np.array([0.1, 1, 10] if formula.names & CROWD else [1.0])
        for time, density in itertools.product(times, densities):
            variables = places | {"t": time, "density": density * ones, "flux": density / 2 * ones}
            values = (law.value(key, variables, np.zeros((), bool)) * ones).reshape(cells)
            steepest = max(
                np.abs(np.diff(values, axis=axis)).max(initial=0) / step
                for axis, step in enumerate(grid.spacing)
            )
            if steepest:
                shortest = min(shortest, max(np.ptp(values), values.max() / 2) / steepest)
    return max(shortest, min(finest.spacing, default=0))
