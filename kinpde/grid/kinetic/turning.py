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
from kinpde.grid.kinetic import sphere_kernels
from kinpde.grid.kinetic.arrays import NEGATIVE, Arrays
from kinpde.grid.kinetic.circle_kernels import RATE, LawStep
from kinpde.grid.velocity.modes import analyse, folded_transforms, synthesise
from kinpde.grid.velocity.sphere import Sphere


class Turning:
    """On the circle, with F as a complex number, dc_k/dt = (k/2)(F c_(k−1) − F̄ c_(k+1)).

    Each cell sums the Taylor series to fourth order, in as many pieces as keep that stable. On the
    sphere, F turns headings as alignment toward it at the rate |F| would, by the trapezoidal rule.
    """

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        if isinstance(arrays.space, Sphere):
            self._harmonics = sphere_kernels.tables(arrays.space)
        else:
            self._transforms = folded_transforms(arrays.space.n_theta)

    def turn(self, force: np.ndarray, dt: float) -> None:
        """`force` is (axis, storage cell). This also brings the negative mass up to date."""
        f = self._arrays.f.flat
        negative = self._arrays.moments.flat[NEGATIVE]
        if not isinstance(space := self._arrays.space, Sphere):
            arguments = f, space.n_theta, force, dt, *self._transforms, negative
            threads.share(_turn, f.shape[1] // WIDTH, 3.0 * f.size, *arguments)
            return
        frame = np.pad(force, [(0, 3 - len(force)), (0, 0)])
        terms, moments = np.zeros((2, 5, f.shape[1]))
        terms[RATE] = np.hypot.reduce(force, initial=0)
        step = LawStep(
            dt / 2, dt, cayley=1.0, tumble=0.0, spin=0.0, fold=1, responsive=False, time=0.0
        )
        sphere_kernels.collide_all(
            self._harmonics, f, np.ones(f.shape[1]), frame, terms, step, moments
        )
        negative[...] = moments[NEGATIVE]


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
