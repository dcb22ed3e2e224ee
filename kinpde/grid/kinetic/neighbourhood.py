"""The frames of a non-local collision step.

θ* is the direction of S = K ∗ J(θ*), where K is the neighbourhood and J the flux over the step. J
follows θ* almost wholly once Δt > ε, so the equation is then a screened diffusion of direction.
Solving it, rather than freezing θ̄, gives second order and frees the step from ε.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kinpde.compute.ranks import Ranks
from kinpde.grid.convolution import Convolution, disk_stencil
from kinpde.grid.kinetic.lagging import LaggingState
from kinpde.grid.kinetic.propagators import EXPONENTIAL
from kinpde.grid.state import GridState
from kinpde.grid.velocity.modes import NEGLIGIBLE_FLUX

_TOLERANCE = 1e-7  # on the mean turn that a further round would add to the swarm
_DOUBTFUL = 1e-3
_MOST_ROUNDS = 40
# While J follows θ* by less than this share, plain iteration converges quickly.
_WEAK_COUPLING = 0.25


class Neighbourhood:
    """Means over the disk about each cell. It reaches through walls, in which nobody is."""

    def __init__(self, state: GridState, radius: float) -> None:
        self._state, field = state, state.field
        stencil = disk_stencil(field.domain, radius)
        self._pair, self._one = (Convolution(field, np.stack([stencil] * n)) for n in (2, 1))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """K ∗ values, for real or complex numbers on this rank's cells."""
        values = self._state.over_whole_cells(values)
        if np.isrealobj(values):
            return self._one(values[None])[0].copy()
        x, y = self._pair(np.stack([values.real, values.imag]))
        return x + 1j * y


class NeighbourhoodFrames:
    """S(x) = ∫ 1(|y − x| < R) J(y) dy: Gamba, Haack and Motsch, (2.6).

    Under a law, the size of S and the mean density in the disk are found along with its direction.
    """

    def __init__(self, state: LaggingState, radius: float) -> None:
        self._state, self._field = state, state.field
        self.sum_over = Neighbourhood(state, radius)
        self._has_law = hasattr(state.collision, "law")
        self._frames = np.zeros((2 + 2 * self._has_law, *state.field.data.shape[1:]))
        self._worst = 0.0

    def __call__(self, step: Any) -> np.ndarray:
        """Unit vectors (2, storage cell), or zeros where S is negligible."""
        state, ranks, felt = self._state, self._field.ranks, self._field.inner(self._frames)[2:]
        survey = state.collision.order_survey if self._has_law else state.take_survey
        survey(state.field.flat, state.survey.flat)
        density, x, y = self._field.inner(state.survey.data[:3])
        weights = np.abs(density) / (ranks.sum(np.abs(density).sum()) or 1.0)
        total = self.sum_over(x + 1j * y)
        directed = np.abs(total) > NEGLIGIBLE_FLUX * np.abs(density)
        frame = directed * np.exp(1j * np.angle(total))
        if self._has_law:
            felt[...] = np.abs(total), np.maximum(self.sum_over(density), 0.0)
        else:
            coupling = 1 - step.rows[EXPONENTIAL, 1] @ state.collision.rotated
        for _ in range(_MOST_ROUNDS):
            along, across, slope, *gain = self._flux_in(frame, step)
            own = np.where(directed, frame * (along + 1j * across), x + 1j * y)
            total, resized = self.sum_over(own) * frame.conj(), 0.0
            if self._has_law:
                size = ranks.sum(np.array([np.abs(along - slope).sum(), np.abs(along).sum()]))
                coupling = size[0] / (size[1] or 1.0)
                # A direction matters as far as there is order.
                weights = np.abs(along) / (ranks.sum(np.abs(density).sum()) or 1.0)
                if step.responsive:
                    resized = self._resize(felt, np.abs(total), gain[0])
            if coupling < _WEAK_COUPLING:
                turn, effect = np.angle(total), abs(coupling)
            else:
                turn, effect = self._newton_turn(total, along, np.abs(slope)), 1.0
            frame *= np.exp(1j * turn)
            error = resized + effect * ranks.sum((weights * np.abs(turn)).sum())
            if not error > _TOLERANCE:
                break
        self._worst = max(self._worst, error)
        return self._stored(frame).copy()

    def _resize(self, felt: np.ndarray, found: np.ndarray, gain: np.ndarray) -> float:
        """Move the felt flux toward what it gives rise to. Returns the effect of that on J."""
        (flux, density), ranks = felt, self._field.ranks
        change = gap = found - flux
        if max(ranks.gather(np.abs(gain).max())) > _WEAK_COUPLING:
            damped = np.minimum(gain, 0.98)
            change = _bicgstab(lambda trial: trial - self.sum_over(damped * trial), gap, ranks)
            bound = np.maximum(np.abs(gap), np.minimum(0.1 * density, 3 * flux))
            change = np.clip(np.nan_to_num(change), -bound, bound)
        felt[0] = np.clip(flux + change, 0, density)
        sums = ranks.sum(np.array([np.abs(gain * change).sum(), density.sum()]))
        return sums[0] / (sums[1] or 1.0)

    def _stored(self, frame: np.ndarray) -> np.ndarray:
        self._field.inner(self._frames)[:2] = frame.real, frame.imag
        return self._frames.reshape(len(self._frames), -1)

    def _flux_in(self, frame: np.ndarray, step: Any) -> np.ndarray:
        state = self._state
        arguments = step, state.field.flat, state.trust.ravel(), self._stored(frame)
        flux = state.collision.driving_flux(*arguments)
        return self._field.inner(flux.reshape(-1, *self._frames.shape[1:]))

    def _newton_turn(self, total: np.ndarray, along: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Solve K∗(a) δ − K∗((a − m) δ) = S across the frame; a is J along it and m its memory.

        Treating the neighbours' frames as parallel overstates the stiffness, which damps the turn.
        """
        pull = np.maximum(along - memory, 0.0)
        size = self.sum_over(pull + memory)
        noise = 1e-13 * max(self._field.ranks.gather(size.max())) + 1e-300  # of the transform
        size = np.maximum(np.maximum(size, np.abs(total)), noise)
        root = np.sqrt(size)

        def stiffness(scaled: np.ndarray) -> np.ndarray:
            return scaled - root / size * self.sum_over(pull * scaled / root)

        turn = _bicgstab(stiffness, root * total.imag / size, self._field.ranks) / root
        return np.clip(np.nan_to_num(turn), -1, 1)

    def doubts(self) -> Iterator[str]:
        """A notice if a search has ended far from its root."""
        if self._worst > _DOUBTFUL:
            yield (
                f"the non-local mean direction was found only to {self._worst:.1g} radians in some "
                "steps; lower solver.dt toward model.epsilon"
            )


def _bicgstab(
    apply: Callable[[np.ndarray], np.ndarray], right: np.ndarray, ranks: Ranks
) -> np.ndarray:
    """Van der Vorst's method, to three digits. SciPy's cannot sum its products over ranks."""

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return float(ranks.sum((a * b).sum()))

    solution, residual, direction = np.zeros_like(right), right, right
    product = start = dot(right, right)
    for _ in range(2000):
        image = apply(direction)
        if not (product and (overlap := dot(right, image))):
            break
        solution = solution + product / overlap * direction
        residual = residual - product / overlap * image
        smoothed = apply(residual)
        if not (weight := dot(smoothed, residual) / (dot(smoothed, smoothed) or 1.0)):
            break
        solution, residual = solution + weight * residual, residual - weight * smoothed
        if not dot(residual, residual) > 1e-6 * start:
            break
        product = dot(right, residual)
        direction = residual + product / (overlap * weight) * (direction - weight * image)
    return solution
