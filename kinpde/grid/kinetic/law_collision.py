"""The collision step of `kinetic` for any alignment law.

Formulas are evaluated by NumPy, outside the kernels, so a new one compiles nothing. The kernel
follows their slopes in the flux, and asks again where it has to go far.
"""

import math
from typing import Any

import numpy as np

from kinpde.compute import threads
from kinpde.compute.lanes import WIDTH
from kinpde.grid.field import Field
from kinpde.grid.kinetic import law_kernels
from kinpde.grid.kinetic.collision import STIFFEST
from kinpde.grid.kinetic.law_kernels import FLUX, NOISE, RATE, LawStep
from kinpde.grid.kinetic.state import KineticState, contract
from kinpde.grid.velocity.modes import folded_transforms
from kinpde.models.law import CROWD, Law

_MOST_ROUNDS = 30
_BLOCK = 8192  # cells whose formulas stay in the cache
# A step with no lag to close is cut into pieces of this stiffness, but into no more than so many.
_PIECE, _MOST_PIECES = 0.1, 8


class LawCollision:
    """Serves as `Collision` does. A non-local frame also holds the felt flux and density."""

    def __init__(self, law: Law, space: Any, epsilon: float, local: bool) -> None:
        self.law, self.fold, self._epsilon, self._local = law, law.fold, epsilon, local
        self._kernel, self._tables = self._equipment(space)
        self._weights = space.moment_weights(law.fold)
        self._places: dict[str, np.ndarray] = {}
        self._inside = np.empty(0, bool)

    def _equipment(self, space: Any) -> tuple[Any, tuple[Any, Any]]:
        return law_kernels.collide, folded_transforms(space.n_theta)

    def attach(self, field: Field, inside: np.ndarray) -> None:
        """Learn the cells' places, and in which of them (*cells) the formulas must hold."""
        self._inside, needed = field.spread(inside), self.law.turning_names
        shown = field.variables() if needed else {}
        self._places = {k: field.spread(np.broadcast_to(v, field.cells)) for k, v in shown.items()}

    def over(self, closing: float, opening: float, time: float) -> LawStep:
        """The step about `time` that closes the last transport and opens the next."""
        law, length = self.law, closing + opening
        epsilon = max(self._epsilon, length / STIFFEST[self._local])
        spin = math.remainder(law.spin * length / self._epsilon, 2 * math.pi) if law.spin else 0.0
        cayley, responsive = float(4 * closing >= opening), "flux" in law.turning_names
        middle = time if cayley else time + (opening - closing) / 2
        scaled = closing / epsilon, length / epsilon
        return LawStep(*scaled, cayley, law.tumble, spin, law.fold, responsive, middle)

    def afresh(self, state: KineticState, opening: float, lagging: bool) -> list[LawStep]:
        """The steps of a collision that has no lag to close. All ranks call this together.

        Before lagging steps it is one implicit step. They then carry a mode that decays over
        exactly its true distance, so that a start off equilibrium costs no accuracy.
        """
        time = state.now
        if lagging:
            return [self.over(opening, 0.0, time)]
        moments, law = state.moment_field.flat, self.law
        self.measure_order(state.field.flat, moments)
        terms = self._terms(slice(None), moments[0], np.hypot.reduce(moments[1:-1]), time)
        stiffness = law.fold * (law.fold * terms[NOISE] + terms[RATE]) + law.tumble
        largest = max(state.field.ranks.gather(stiffness.max(where=self._inside, initial=0)))
        wanted = opening * largest / (_PIECE * max(self._epsilon, 1e-300))
        pieces = max(1, math.ceil(min(wanted, _MOST_PIECES)))
        return [
            self.over(0.0, opening / pieces, time + n * opening / pieces) for n in range(pieces)
        ]

    def measure_order(self, f: np.ndarray, out: np.ndarray) -> None:
        """ρ, the parts of J, and the negative mass."""
        contract(f, self._weights, out)

    def _terms(
        self, cells: slice | np.ndarray, density: np.ndarray, flux: np.ndarray, time: float
    ) -> np.ndarray:
        terms, density = np.empty((5, len(density))), np.maximum(density, 0.0)
        terms[FLUX] = np.minimum(flux, density)
        variables: dict[str, Any] = {name: x[cells] for name, x in self._places.items()}
        variables |= {"t": time, "density": density, "flux": terms[FLUX]}
        where = self._inside[cells] & (density > 1e-200)
        for row, key in ((RATE, "rate"), (NOISE, "sigma")):
            terms[row], terms[row + 1] = self.law.with_slope(key, "flux", variables, where)
        return terms

    def apply(
        self,
        step: LawStep,
        f: np.ndarray,
        smoothness: np.ndarray,
        frame: np.ndarray,
        moments: np.ndarray,
        first: int = 0,
    ) -> None:
        """Collide in place, and fill `moments`. f begins at the storage cell `first`."""
        if self.law.turning_names & CROWD and not len(frame):
            self.measure_order(f, moments)
        arguments = step, f, smoothness, frame, moments, first
        blocks = math.ceil(f.shape[1] / _BLOCK)
        threads.share(
            self._apply_blocks,
            blocks,
            3.0 * f.size * bool(self._kernel.overloads),
            *arguments,
        )

    def _apply_blocks(
        self,
        start: int,
        stop: int,
        step: LawStep,
        f: np.ndarray,
        smoothness: np.ndarray,
        frame: np.ndarray,
        moments: np.ndarray,
        first: int,
    ) -> None:
        for block in range(start, stop):
            low, high = block * _BLOCK, min((block + 1) * _BLOCK, f.shape[1])
            groups = np.arange(low // WIDTH, high // WIDTH)
            density, parts = moments[0, low:high], moments[1:-1, low:high]
            with np.errstate(all="ignore"):
                flux, density = (
                    frame[-2:, low:high]
                    if len(frame)
                    else (np.sqrt(np.einsum("ij,ij->j", parts, parts)), density)
                )
                terms = self._terms(slice(first + low, first + high), density, flux, step.time)
                for rounds_left in range(_MOST_ROUNDS, -1, -1):
                    waiting = np.empty(len(groups), bool)
                    fixed = *self._tables, step, not rounds_left, moments, waiting
                    self._kernel(0, len(groups), groups, f, smoothness, frame, terms, *fixed)
                    if not waiting.any():
                        break
                    groups, flux = groups[waiting], terms[FLUX].reshape(-1, WIDTH)[waiting].ravel()
                    cells = (WIDTH * groups[:, None] + np.arange(WIDTH)).ravel()
                    terms = self._terms(first + cells, moments[0, cells], flux, step.time)

    def driving_flux(
        self, step: LawStep, f: np.ndarray, smoothness: np.ndarray, frame: np.ndarray
    ) -> np.ndarray:
        """As `Collision.driving_flux`, and the first row's derivative in the felt flux."""
        out, terms = (
            np.empty((4, f.shape[1])),
            self._terms(slice(None), frame[3], frame[2], step.time),
        )
        arguments = f, smoothness, frame, terms, self._tables[0], step, out
        threads.share(law_kernels.driving_flux, f.shape[1] // WIDTH, 2.0 * f.size, *arguments)
        return out
