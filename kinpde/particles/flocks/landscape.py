"""How far a particle may fly in one step without missing a law's variation in place."""

import math
from typing import NamedTuple

import numpy as np

from kinpde.core.coefficient import Coefficient, names_in
from kinpde.core.variables import CROWD
from kinpde.domain.box import Domain
from kinpde.domain.probe import situations, window_of
from kinpde.models.law import Law
from kinpde.particles.state import ParticleState

_POINTS = 2**16  # at which a formula is examined
_FEWEST_CELLS = 64


def finest_grid(domain: Domain) -> Domain:
    """Steps follow no detail that is finer than this grid's, or a jump would bring them to zero."""
    return domain.model_copy(update={"cells": [max(n, _FEWEST_CELLS) for n in domain.cells]})


class _Feature(NamedTuple):
    """The shortest length over which a law varies, and the greatest speed that it gives."""

    length: float
    speed: float


class Landscape:
    """A limit on the step: no agent flies more than a quarter of the law's shortest feature."""

    def __init__(self, law: Law, domain: Domain, state: ParticleState) -> None:
        self._law = law
        self._domain = domain
        self._state = state
        self._varying = [each for each in law.coefficients.values() if each.names & {*domain.axes}]
        self._names = names_in(*self._varying)
        self._features: dict[tuple[tuple[float, float], float], _Feature] = {}

    def __call__(self, time: float, dt: float) -> float:
        """All ranks call this together."""
        window = window_of(time if "t" in self._names else 0.0)
        peak = self._state.density_bound() if self._names & CROWD else 1.0
        if (window, peak) not in self._features:
            features = [self._feature(each, window, peak) for each in self._varying]
            length = min((feature.length for feature in features), default=math.inf)
            speed = max((feature.speed for feature in features), default=0.0)
            self._features[window, peak] = _Feature(length, speed)
        feature = self._features[window, peak]
        # Agents that are all in a slow stripe now may leave it within the step.
        return feature.length / (4 * max(feature.speed, self._state.top_speed(), 1e-300))

    def _feature(self, formula: Coefficient, window: tuple[float, float], peak: float) -> _Feature:
        """The shortest distance in which the rate, σ or the speed changes by its range.

        A range counts as at least half of the largest value, since a weak ripple matters little.
        """
        finest = finest_grid(self._domain)
        used = [name in formula.names for name in finest.axes]
        count = round(_POINTS ** (1 / sum(used)))
        cells = [max(n, count) if use else 1 for n, use in zip(finest.cells, used, strict=True)]
        grid = finest.model_copy(update={"cells": cells})
        # One entry for each point, as a Python function gets them from the particles
        places = dict(zip(grid.axes, map(np.ravel, grid.points()), strict=True))
        ones = np.ones(math.prod(cells))
        shortest = math.inf
        largest = 0.0
        for situation in situations(formula, finest, window, peak):
            crowd = {name: situation[name] * ones for name in CROWD}
            values = formula.where_defined(places | situation | crowd)
            values = (values * ones).reshape(cells)
            steepest = max(
                np.abs(np.diff(values, axis=axis)).max(initial=0) / step
                for axis, step in enumerate(grid.spacing)
            )
            largest = max(largest, values.max())
            if steepest:
                shortest = min(shortest, max(np.ptp(values), values.max() / 2) / steepest)
        return _Feature(
            max(shortest, min(finest.spacing)), largest if formula is self._law.speed else 0.0
        )
