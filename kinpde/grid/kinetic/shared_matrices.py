"""The quick path of the collision step, where all cells share one operator Q.

In each cell: transform to Fourier modes, find the frame θ* of the flux averaged over the step,
multiply the even and odd blocks in that frame by the matrices of `propagators`, and go back.
"""

from functools import lru_cache, partial

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import multiply, scratch
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    fma,
    load,
    splat,
    store,
    where,
)
from kinpde.errors import refuse
from kinpde.grid.kinetic.arrays import Arrays
from kinpde.grid.kinetic.generators import generator, growth_rate
from kinpde.grid.kinetic.propagators import CAYLEY, EXPONENTIAL, UNALIGNED, Propagators, propagators
from kinpde.grid.velocity.circle import VelocitySpace
from kinpde.grid.velocity.modes import (
    analyse,
    fill_phases,
    folded_transforms,
    into_frame,
    mean_direction,
    out_of_frame,
    series_root,
    synthesise,
)
from kinpde.models.alignment import Alignment

# After a turn this small, the linearised one in the matrices finishes the search for θ*.
_SMALL_TURN = 0.02


class SharedMatrices:
    """A `Method` whose moments are ρ, ρ cos θ*, ρ sin θ* and the negative mass."""

    feels_crowd = False

    def __init__(self, model: Alignment, arrays: Arrays, stiffest: float, local: bool) -> None:
        space = arrays.space
        assert isinstance(space, VelocitySpace)
        modes = generator(model, space)
        if growth_rate(modes) > 1e-9:
            key = "n_hermite" if space.n_hermite > 1 else "n_theta"
            reason = "is too few for this model, so the collision is unstable; raise it by half"
            raise refuse(f"solver.{key}", getattr(space, key), reason)
        self._n_theta = space.n_theta
        self._smoothness = arrays.smoothness
        self._epsilon = model.epsilon
        self._stiffest = stiffest
        self._rotated = modes.rotated
        self._transforms = folded_transforms(space.n_theta)
        self._propagators = lru_cache(maxsize=8)(
            threads.with_one_blas(partial(propagators, modes, local=local))
        )

    def over(self, closing: float, opening: float, time: float) -> Propagators:
        epsilon = max(self._epsilon, (closing + opening) / self._stiffest)
        # Steps that differ by round-off share their matrices.
        return self._propagators(*(float(f"{part / epsilon:.13g}") for part in (closing, opening)))

    def first_steps(self, opening: float, time: float, will_lag: bool) -> list[Propagators]:
        return [self.over(0.0, opening, time)]

    def apply(
        self,
        step: Propagators,
        f: np.ndarray,
        frames: np.ndarray,
        moments: np.ndarray,
        first: int = 0,
    ) -> None:
        smoothness = self._smoothness[first : first + f.shape[1]]
        arguments = f, self._n_theta, smoothness, frames, *self._transforms, *step, moments
        threads.share(_collide, f.shape[1] // WIDTH, f.size * (2 + len(f) / 32), *arguments)

    def coupling(self, step: Propagators) -> float:
        """The share of a turn of the frame by which the flux over the step follows it."""
        return 1 - step.rows[EXPONENTIAL, 1] @ self._rotated

    def driving_flux(self, step: Propagators, f: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """The flux over the step along and across `frames`, and −∂/∂θ* of the latter: (3, cell)."""
        out = np.empty((3, f.shape[1]))
        arguments = f, self._n_theta, self._smoothness, frames, self._transforms[0], step.rows, out
        threads.share(_driving_flux, f.shape[1] // WIDTH, 1.5 * f.size, *arguments)
        return out


@inline
def _own_frame(
    spectrum: np.ndarray, row: np.ndarray, modes: int, cos: Lanes, sin: Lanes, z: np.ndarray
) -> tuple[Lanes, Lanes]:
    """θ*, at which the flux over the step, w·b, has no part across the frame."""
    for k in range(1, modes):
        store(z, (k, 0, 0), row[k] * load(spectrum, (k & 1, k >> 1, 0)))
        store(z, (k, 1, 0), row[k] * load(spectrum, (2 + (k & 1), k >> 1, 0)))
    for q in range(1, len(spectrum) // 4):
        for k in range(1, modes):
            part, weight = 4 * q + (k & 1), row[q * modes + k]
            a, b = load(spectrum, (part, k >> 1, 0)), load(spectrum, (part + 2, k >> 1, 0))
            if q & 1:  # The odd block holds the cosines of odd degrees.
                a, b = -b, a
            store(z, (k, 0, 0), fma(weight, a, load(z, (k, 0, 0))))
            store(z, (k, 1, 0), fma(weight, b, load(z, (k, 1, 0))))
    offset = splat(0.0)  # Odd degrees have a mode 0 too.
    for q in range(1, len(spectrum) // 4, 2):
        offset = fma(row[q * modes], load(spectrum, (4 * q, 0, 0)), offset)
    return series_root(z, modes, offset, cos, sin, _SMALL_TURN)


@inline
def _propagate(
    matrices: np.ndarray, shares: tuple[Lanes, Lanes, Lanes], before: np.ndarray, work: np.ndarray
) -> None:
    """work[:2] = Σ_form share · matrix · before. Forms that no lane needs are left out."""
    first = True
    for form in range(3):
        share = shares[form]
        if not any_lane(share > 0.0):
            continue
        for block in range(2):
            target = work[block if first else 2]
            multiply(matrices[form, block], before[block], target)
            if not first or any_lane(share < 1.0):
                for place in range(work.shape[1]):
                    value = share * load(target, (place, 0))
                    if not first:
                        value += load(work, (block, place, 0))
                    store(work, (block, place, 0), value)
        first = False


@kernel
def _collide(
    start: int,
    stop: int,
    f: np.ndarray,
    n_theta: int,
    smoothness: np.ndarray,
    frame: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    matrices: np.ndarray,
    rows: np.ndarray,
    nyquist_factors: np.ndarray,
    moments: np.ndarray,
) -> None:
    degrees, modes = len(f) // n_theta, n_theta // 2
    quadrant, places = 4 * forward.shape[1], 4 * matrices.shape[2]
    folded, spectrum = scratch(4, quadrant), scratch(4 * degrees, quadrant)
    phases, z, nyquist = scratch(modes + modes % 2, 2), scratch(modes + 1, 2), scratch(1, degrees)
    before, after, row = scratch(2, places), scratch(3, places), rows[EXPONENTIAL, 1]
    for group in range(start, stop):
        i = group * WIDTH
        for q in range(degrees):
            values = f[q * n_theta : (q + 1) * n_theta]
            store(nyquist, (0, q, 0), analyse(values, i, forward, folded, spectrum[4 * q :]))
        density = load(spectrum, (0, 0, 0))
        if len(frame):
            x, y = load(frame, (0, i)), load(frame, (1, i))
            cos, sin, negligible = mean_direction(x, y, splat(1.0))
        else:
            x, y = load(spectrum, (1, 0, 0)), load(spectrum, (3, 0, 0))
            cos, sin, negligible = mean_direction(x, y, density)
            cos, sin = _own_frame(spectrum, row, modes, cos, sin, z)
        cayley = where(negligible, 0.0, load(smoothness, i))
        unaligned = where(negligible, 1.0, 0.0)
        fill_phases(cos, sin, phases)
        into_frame(spectrum, phases, modes, before)
        _propagate(matrices, (1.0 - cayley - unaligned, cayley, unaligned), before, after)
        out_of_frame(after, phases, modes, spectrum)
        damping = cayley * nyquist_factors[CAYLEY] + (1.0 - cayley) * nyquist_factors[UNALIGNED]
        negative = splat(0.0)
        for q in range(degrees - 1, -1, -1):  # Degree 0, which holds the mass, comes last.
            values = f[q * n_theta : (q + 1) * n_theta]
            highest = damping * (1 / n_theta) * load(nyquist, (0, q, 0))
            negative = synthesise(spectrum[4 * q :], highest, backward, folded, values, i)
        weight = 2 * np.pi / n_theta
        store(moments, (0, i), weight * density)
        store(moments, (1, i), where(negligible, 0.0, weight * density * cos))
        store(moments, (2, i), where(negligible, 0.0, weight * density * sin))
        store(moments, (3, i), -weight * negative)


@kernel
def _driving_flux(
    start: int,
    stop: int,
    f: np.ndarray,
    n_theta: int,
    smoothness: np.ndarray,
    frame: np.ndarray,
    forward: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    degrees, modes, quadrant = len(f) // n_theta, n_theta // 2, 4 * forward.shape[1]
    folded, spectrum = scratch(4, quadrant), scratch(4 * degrees, quadrant)
    phases, blocks = scratch(modes + modes % 2, 2), scratch(2, degrees * modes)
    for group in range(start, stop):
        i = group * WIDTH
        for q in range(degrees):
            analyse(f[q * n_theta : (q + 1) * n_theta], i, forward, folded, spectrum[4 * q :])
        fill_phases(load(frame, (0, i)), load(frame, (1, i)), phases)
        into_frame(spectrum, phases, modes, blocks)
        cayley = load(smoothness, i)
        along = across = slope = splat(0.0)
        for q in range(degrees):
            for k in range(modes):
                place = q * modes + k
                even, odd = load(blocks, (0, place, 0)), load(blocks, (1, place, 0))
                safe, sharp = rows[EXPONENTIAL, :, place], rows[CAYLEY, :, place]
                along = fma(fma(cayley, sharp[0] - safe[0], safe[0]), even, along)
                weight = fma(cayley, sharp[1] - safe[1], safe[1])
                across = fma(weight, odd, across)
                slope = fma(weight * (-k if q & 1 else k), even, slope)
        weight = splat(2 * np.pi / n_theta)
        store(out, (0, i), weight * along)
        store(out, (1, i), weight * across)
        store(out, (2, i), weight * slope)
