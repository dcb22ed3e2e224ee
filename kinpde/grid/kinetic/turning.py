"""A force that turns the headings: ∂t f + ∂θ((F · ω⊥) f) = 0."""

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import scratch, turn
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    floor,
    fma,
    load,
    smallest,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.grid.force import GridForce
from kinpde.grid.kinetic.state import KineticState
from kinpde.grid.velocity.modes import analyse, folded_transforms, synthesise
from kinpde.models.potentials import Potential


class Turning:
    """With F as a complex number, the modes obey dc_k/dt = (k/2)(F c_(k−1) − F̄ c_(k+1)).

    Each cell sums the Taylor series to fourth order, in as many pieces as keep that stable.
    """

    def __init__(self, state: KineticState, potential: Potential) -> None:
        self._force = GridForce(state.field, potential)
        self._transforms = folded_transforms(state.space.n_theta)
        self.max_dt = 1 / (self._force.largest or 1e-300)

    def advance(self, state: KineticState, time: float, dt: float) -> None:
        """It also brings the moments's negative mass up to date."""
        f, force = state.field.flat, self._force.at(time + dt / 2)
        arguments = f, state.space.n_theta, force, dt, *self._transforms, state.moment_field.flat[3]
        threads.share(_turn, f.shape[1] // WIDTH, 3.0 * f.size, *arguments)


@inline
def _taylor(modes: int, x: Lanes, y: Lanes, start: np.ndarray, work: np.ndarray) -> None:
    """Advance `start` (k, part) by Horner's rule. (x, y) is F Δt/2."""
    for order in range(4, 0, -1):
        source = start if order == 4 else work
        below = load(start, (0, 0, 0)), splat(0.0)
        for k in range(1, modes):
            a, b = turn(below[0], below[1], x, y)
            c, d = turn(load(source, (k + 1, 0, 0)), load(source, (k + 1, 1, 0)), x, -y)
            below = load(source, (k, 0, 0)), load(source, (k, 1, 0))
            target = start if order == 1 else work
            store(target, (k, 0, 0), fma(k / order, a - c, load(start, (k, 0, 0))))
            store(target, (k, 1, 0), fma(k / order, b - d, load(start, (k, 1, 0))))


@kernel
def _turn(
    start: int,
    stop: int,
    f: np.ndarray,
    n_theta: int,
    force: np.ndarray,
    dt: float,
    forward: np.ndarray,
    backward: np.ndarray,
    negative: np.ndarray,
) -> None:
    modes, quadrant = n_theta // 2, 4 * forward.shape[1]
    folded, spectrum = scratch(4, quadrant), scratch(4, quadrant)
    series, work = scratch(modes + 1, 2), scratch(modes + 1, 2)
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        x, y = load(force, (0, i)), load(force, (1, i)) if len(force) > 1 else splat(0.0)
        size = sqrt(fma(x, x, y * y))
        if not any_lane(size > 0.0):
            continue
        pieces = 1.0 + floor(size * (0.7 * modes * abs(dt)))
        x, y = x * (0.5 * dt) / pieces, y * (0.5 * dt) / pieces
        for q in range(
            len(f) // n_theta - 1, -1, -1
        ):  # Degree 0, which holds the mass, comes last.
            values = f[q * n_theta : (q + 1) * n_theta]
            nyquist = analyse(values, i, forward, folded, spectrum)
            for k in range(modes):
                for part in range(2):
                    store(series, (k, part, 0), load(spectrum, (2 * part + (k & 1), k >> 1, 0)))
            for piece in range(int(-smallest(-pieces))):
                _taylor(
                    modes,
                    where(pieces > piece, x, 0.0),
                    where(pieces > piece, y, 0.0),
                    series,
                    work,
                )
            for k in range(modes):
                for part in range(2):
                    store(spectrum, (2 * part + (k & 1), k >> 1, 0), load(series, (k, part, 0)))
            below = synthesise(spectrum, nyquist * (1 / n_theta), backward, folded, values, i)
            store(negative, i, -2 * np.pi / n_theta * below)
