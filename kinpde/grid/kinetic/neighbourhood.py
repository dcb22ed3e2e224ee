"""The frames of a non-local collision step.

θ* is the direction of S = K ∗ J(θ*), where K is the neighbourhood and J the flux over the step. J
follows θ* almost wholly once Δt > ε, so the equation is then a screened diffusion of direction.
Solving it, rather than freezing θ̄, gives second order and frees the step from ε.
"""

from collections.abc import Callable, Iterator

import numpy as np

from kinpde.compute.ranks import Ranks
from kinpde.grid.convolution import Convolution, disk_stencil
from kinpde.grid.kinetic.lagging import LaggingState
from kinpde.grid.kinetic.propagators import EXPONENTIAL, Propagators
from kinpde.grid.velocity.modes import NEGLIGIBLE_FLUX

_TOLERANCE = 1e-7  # on the mean turn that a further round would add to the swarm
_DOUBTFUL = 1e-3
_MOST_ROUNDS = 40
# While J follows θ* by less than this share, plain iteration converges quickly.
_WEAK_COUPLING = 0.25


class NeighbourhoodFrames:
    """S(x) = ∫ 1(|y − x| < R) J(y) dy: Gamba, Haack and Motsch, (2.6)."""

    def __init__(self, state: LaggingState, radius: float, rotated: np.ndarray) -> None:
        self._state, self._field, self._rotated = state, state.field, rotated
        stencil = disk_stencil(state.domain, radius)
        self._convolve = Convolution(state.field, np.stack([stencil] * 2))
        self._convolve_one = Convolution(state.field, stencil[None])
        self._frames = np.zeros((2, *state.field.data.shape[1:]))
        self._worst = 0.0

    def sum_over(self, flux: np.ndarray) -> np.ndarray:
        """K ∗ flux, for complex numbers on this rank's cells."""
        x, y = self._convolve(np.stack([flux.real, flux.imag]))
        return x + 1j * y

    def __call__(self, step: Propagators) -> np.ndarray:
        """Unit vectors (2, storage cell), or zeros where S is negligible."""
        state, ranks = self._state, self._field.ranks
        state.take_survey(state.field.flat, state.survey.flat)
        density, x, y = self._field.inner(state.survey.data[:3])
        weights = np.abs(density) / (ranks.sum(np.abs(density).sum()) or 1.0)
        total = self.sum_over(x + 1j * y)
        directed = np.abs(total) > NEGLIGIBLE_FLUX * np.abs(density)
        frame = directed * np.exp(1j * np.angle(total))
        coupling = 1 - step.rows[EXPONENTIAL, 1] @ self._rotated
        for _ in range(_MOST_ROUNDS):
            along, across, slope = self._flux_in(frame, step)
            own = np.where(directed, frame * (along + 1j * across), x + 1j * y)
            total = self.sum_over(own) * frame.conj()
            if coupling < _WEAK_COUPLING:
                turn, effect = np.angle(total), abs(coupling)
            else:
                turn, effect = self._newton_turn(total, along, np.abs(slope)), 1.0
            frame *= np.exp(1j * turn)
            if not (error := effect * ranks.sum((weights * np.abs(turn)).sum())) > _TOLERANCE:
                break
        self._worst = max(self._worst, error)
        return self._stored(frame).copy()

    def _stored(self, frame: np.ndarray) -> np.ndarray:
        self._field.inner(self._frames)[...] = frame.real, frame.imag
        return self._frames.reshape(2, -1)

    def _flux_in(self, frame: np.ndarray, step: Propagators) -> np.ndarray:
        state = self._state
        arguments = step, state.field.flat, state.trust.ravel(), self._stored(frame)
        flux = state.collision.driving_flux(*arguments)
        return self._field.inner(flux.reshape(3, *self._frames.shape[1:]))

    def _newton_turn(self, total: np.ndarray, along: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Solve K∗(a) δ − K∗((a − m) δ) = S across the frame; a is J along it and m its memory.

        Treating the neighbours' frames as parallel overstates the stiffness, which damps the turn.
        """
        pull = np.maximum(along - memory, 0.0)
        size = self._convolve_one((pull + memory)[None])[0]
        noise = 1e-13 * max(self._field.ranks.gather(size.max())) + 1e-300  # of the transform
        size = np.maximum(np.maximum(size, np.abs(total)), noise)
        root = np.sqrt(size)

        def stiffness(scaled: np.ndarray) -> np.ndarray:
            return scaled - root / size * self._convolve_one((pull * scaled / root)[None])[0]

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
