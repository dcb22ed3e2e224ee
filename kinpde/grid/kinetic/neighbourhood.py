"""The frames of a non-local collision step.

θ* is the direction of S = K ∗ J(θ*), where K is the neighbourhood and J the flux over the step. J
follows θ* almost wholly once Δt > ε, so the equation is then a screened diffusion of direction.
Solving it, rather than freezing θ̄, gives second order and frees the step from ε.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kinpde.compute.ranks import Ranks
from kinpde.errors import NoticeText
from kinpde.grid.convolution import Convolution
from kinpde.grid.field import Field
from kinpde.grid.kinetic.arrays import DENSITY, ORDER, Arrays, contract
from kinpde.grid.kinetic.elimination import Elimination
from kinpde.grid.kinetic.shared_matrices import SharedMatrices
from kinpde.grid.stencils import ball_stencil, disk_stencil
from kinpde.grid.velocity.modes import NEGLIGIBLE_FLUX

# On the mean turn that a further round would add to the swarm. It adds up over the steps.
_TOLERANCE = 1e-9
_DOUBTFUL = 1e-3
_MOST_ROUNDS = 40
# While J follows θ* by less than this share, plain iteration converges quickly.
_WEAK_COUPLING = 0.25


class NonlocalFrames:
    """S(x) = ∫ 1(|y − x| < R) J(y) dy: Gamba, Haack and Motsch, (2.6).

    If the method `feels_crowd`, the size of S and the mean density in the disk are found along with
    its direction.
    """

    def __init__(
        self, method: SharedMatrices | Elimination, arrays: Arrays, radius: float, fold: int
    ) -> None:
        self._method = method
        self._arrays = arrays
        self._field = field = arrays.f
        self._size = arrays.components
        self._weights = arrays.space.moment_weights(fold)
        stencil = (ball_stencil if self._size == 3 else disk_stencil)(field.domain, radius)
        self._of_numbers = Convolution(field, stencil[None])
        self._of_vectors = Convolution(field, np.stack([stencil] * self._size))
        self._seen = _share_before_inflows(field, stencil)
        self._frames = np.zeros((self._size + 2 * method.feels_crowd, field.flat.shape[1]))
        self._worst = 0.0

    def mean_over(self, values: np.ndarray) -> np.ndarray:
        """K ∗ values, for numbers (*cells) or vectors (component, *cells), through walls too."""
        if self._arrays.fraction is not None:
            values = values * self._arrays.fraction
        if values.ndim == self._field.domain.ndim:
            return self._of_numbers(values[None])[0] / self._seen
        return self._of_vectors(values) / self._seen

    def __call__(self, step: Any) -> np.ndarray:
        """Unit vectors (component, storage cell), or zeros where S is negligible."""
        ranks = self._field.ranks
        frame, felt = np.split(self._field.inner(self._frames), [self._size])
        contract(self._field.flat, self._weights, self._arrays.moments.flat)
        moments = self._field.inner(self._arrays.moments.data)
        density = moments[DENSITY]
        flux = moments[ORDER]
        mass = ranks.sum(np.abs(density).sum()) or 1.0
        weights = np.abs(density) / mass
        total = self.mean_over(flux)
        directed = _length(total) > NEGLIGIBLE_FLUX * np.abs(density)
        frame[...] = directed * total / (_length(total) + 1e-300)
        if isinstance(self._method, SharedMatrices):
            coupling = self._method.coupling(step)
        else:
            felt[...] = _length(total), np.maximum(self.mean_over(density), 0.0)
        for _ in range(_MOST_ROUNDS):
            own, along, slope, gain = self._flux_in(frame, step)
            total, resized = self.mean_over(np.where(directed, own, flux)), 0.0
            if self._method.feels_crowd:
                size = ranks.sum(np.array([np.abs(along - slope).sum(), np.abs(along).sum()]))
                # A direction matters as far as there is order.
                coupling, weights = size[0] / (size[1] or 1.0), np.abs(along) / mass
                if step.responsive:
                    resized = self._resize(felt, _length(total), gain)
            if coupling < _WEAK_COUPLING:
                new, effect = directed * total, abs(coupling)
            else:
                new, effect = frame + self._newton_turn(frame, total, along, np.abs(slope)), 1.0
            new *= directed / (_length(new) + 1e-300)
            error = resized + effect * ranks.sum((weights * _length(new - frame)).sum())
            frame[...] = new
            if not error > _TOLERANCE:
                break
        self._worst = max(self._worst, error)
        return self._frames.copy()

    def _resize(self, felt: np.ndarray, found: np.ndarray, gain: np.ndarray) -> float:
        """Move the felt flux toward what it gives rise to. Returns the effect of that on J."""
        (flux, density), ranks = felt, self._field.ranks
        change = gap = found - flux
        if max(ranks.gather(np.abs(gain).max())) > _WEAK_COUPLING:
            damped = np.minimum(gain, 0.98)
            change = _bicgstab(lambda trial: trial - self.mean_over(damped * trial), gap, ranks)
            bound = np.maximum(np.abs(gap), np.minimum(0.1 * density, 3 * flux))
            change = np.clip(np.nan_to_num(change), -bound, bound)
        felt[0] = np.clip(flux + change, 0, density)
        sums = ranks.sum(np.array([np.abs(gain * change).sum(), density.sum()]))
        return sums[0] / (sums[1] or 1.0)

    def _flux_in(self, frame: np.ndarray, step: Any) -> tuple[np.ndarray, ...]:
        """J over the step, its part along the frame, its memory, and its gain from |S|."""
        rows = self._field.inner(self._method.driving_flux(step, self._field.flat, self._frames))
        if self._size == 3:
            return rows[3:], rows[0], rows[1], rows[2]
        return rows[0] * frame + rows[1] * _to_the_left(frame), rows[0], rows[2], rows[-1]

    def _newton_turn(
        self, frame: np.ndarray, total: np.ndarray, along: np.ndarray, memory: np.ndarray
    ) -> np.ndarray:
        """Solve K∗(a) δ − K∗((a − m) δ) = S across the frame; a is J along it and m its memory.

        Treating the neighbours' frames as parallel overstates the stiffness, which damps the turn.
        """
        pull = np.maximum(along - memory, 0.0)
        size = self.mean_over(pull + memory)
        noise = 1e-13 * max(self._field.ranks.gather(size.max())) + 1e-300  # of the transform
        size = np.maximum(np.maximum(size, _length(total)), noise)
        root = np.sqrt(size)

        def stiffness(scaled: np.ndarray) -> np.ndarray:
            return scaled - root / size * self.mean_over(pull * scaled / root)

        def solve(across: np.ndarray) -> np.ndarray:
            return np.nan_to_num(
                _bicgstab(stiffness, root * across / size, self._field.ranks) / root
            )

        if self._size == 2:  # One number says as much as the vector.
            turn = _to_the_left(frame) * solve((total * _to_the_left(frame)).sum(axis=0))
        else:
            turn = solve(total - frame * (total * frame).sum(axis=0))
            turn -= frame * (turn * frame).sum(axis=0)
        return turn / np.maximum(1, _length(turn))

    def checks(self) -> Iterator[NoticeText]:
        """A notice if a search has ended far from its root."""
        if self._worst > _DOUBTFUL:
            yield NoticeText(
                "rough_direction",
                f"the non-local mean direction was found only to {self._worst:.1g} radians in "
                "some steps; lower solver.dt toward model.epsilon",
            )


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


def _to_the_left(vectors: np.ndarray) -> np.ndarray:
    return np.array([-vectors[1], vectors[0]])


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


def _share_before_inflows(field: Field, stencil: np.ndarray) -> np.ndarray:
    """How much of each cell's neighbourhood they leave. Particles take their means over it too."""
    domain = field.domain
    lines = []
    for axis, own in enumerate(field.block):
        weights = np.moveaxis(stencil, axis, 0).reshape(stencil.shape[axis], -1).sum(axis=1)
        places = (
            np.arange(own.start, own.stop)[:, None] + np.arange(len(weights)) - len(weights) // 2
        )
        low, high = domain.ends(axis)
        beyond = (low.feeds & (places < 0)) | (high.feeds & (places >= domain.cells[axis]))
        lines.append(1 - beyond @ weights)
    return math.prod(np.ix_(*lines), start=np.ones(()))
