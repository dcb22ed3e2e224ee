"""Shorter steps while the headings relax, or order grows, on the collision's own time scale.

A flow near equilibrium needs no step as short as ε, so transport usually sets it. But a start far
from equilibrium decays as exp(−t/τ), which a step near τ misses by a fifth. After such a
disturbance the steps begin well below τ and then grow in proportion to the time that has passed.
"""

import math

import numpy as np

from kinpde.grid.kinetic.arrays import NEGATIVE
from kinpde.grid.kinetic.state import KineticState

# The largest second difference in time of the first step, relative to f or to its order.
_TOLERANCE = 2e-3
_FAINTEST_ORDER = 1e-3
_MOST_HALVINGS = 10
# A relaxation that is over in this share of a step is damped to a thousandth by the step itself.
_INSTANT = 1 / 32
# A step is at most this share of the time since a disturbance, or of the time of a growth.
_SHARE = 0.15
_ROUND_OFF = 1e-10


class Transients:
    """The limit on the step. What it remembers is `state.transient`, so that a run can resume."""

    def __init__(self, state: KineticState, epsilon: float) -> None:
        self._state = state
        self._record = state.transient
        self._may_grow = bool(epsilon) and "flux" in state.law.turning_names

    def __call__(self, time: float, dt: float) -> float:
        """All ranks call this together."""
        record = self._record
        if record["disturbed"]:
            record["disturbed"] = False
            record["order"] = 0.0
            if (first_step := self._first_step(time, dt)) < dt:
                self._restart(time, first_step)
                self._state.lag.close()
        longest = self._longest(time)
        return longest if longest < dt else math.inf

    def _longest(self, time: float) -> float:
        record = self._record
        return max(record["first_step"], _SHARE * (time - record["since"]))

    def _restart(self, time: float, first_step: float) -> None:
        if first_step < self._longest(time):
            self._record["since"] = time
            self._record["first_step"] = first_step

    def _first_step(self, time: float, dt: float) -> float:
        """Halve the step until the collision alone changes f almost linearly within it."""
        change, curvature = self._differences(time, dt)
        if curvature <= _TOLERANCE or self._differences(time, _INSTANT * dt)[0] > 0.9 * change:
            return math.inf
        for _ in range(_MOST_HALVINGS):
            dt /= 2
            if self._differences(time, dt)[1] <= _TOLERANCE:
                break
        return dt

    def _differences(self, time: float, dt: float) -> tuple[float, float]:
        """The first and the second difference of f over a collision of this length."""
        state = self._state
        weights = state.space.moment_weights(state.law.fold)
        sums = np.zeros((2, 3))  # of f and of its order: the size, and both differences
        for start, half, whole in state.lag.collided_copies(time, [dt / 2, dt]):
            for column, values in enumerate([start, whole - start, whole - 2 * half + start]):
                order = weights[:, 1:].T @ values[: len(weights)]
                sums[0, column] += np.abs(values).sum() * weights[:, 0].mean()
                sums[1, column] += np.linalg.norm(order, axis=0).sum()
        f, order = state.field.ranks.sum(sums)
        if not f[0] > 0:
            return 0.0, 0.0
        shares = np.maximum(f / f[0], order / (order[0] + order[1] + _FAINTEST_ORDER * f[0]))
        return shares[1], shares[2]

    def follow_growth(self, dt: float) -> None:
        """Call this after each collision. Where order feeds on itself, it may grow from a trace."""
        if not self._may_grow:
            return
        state = self._state
        moments = state.field.inner(state.arrays.moments.data)[:NEGATIVE]
        squares = np.square(moments).reshape(len(moments), -1).sum(axis=1)
        density, *flux = state.field.ranks.sum(squares)
        order = math.sqrt(sum(flux) / density) if density > 0 else 0.0
        before = self._record["order"]
        self._record["order"] = order
        if order > before > _ROUND_OFF:
            growth = math.log(order / before)
            self._restart(state.now + dt, dt * max(_SHARE / growth, 0.25))
