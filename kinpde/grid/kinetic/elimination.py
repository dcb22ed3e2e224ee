"""The general path of the collision step: any law, on the circle or on the sphere.

Formulas are evaluated by NumPy, outside the kernels, so a new one compiles nothing. The kernel
follows their slopes in the flux, and asks again where it has to go far.
"""

import math
from typing import Any

import numpy as np

from kinpde.compute import threads
from kinpde.compute.lanes import WIDTH
from kinpde.core.variables import CROWD
from kinpde.grid.kinetic import circle_kernels, sphere_kernels
from kinpde.grid.kinetic.arrays import DENSITY, ORDER, Arrays, contract
from kinpde.grid.kinetic.circle_kernels import FLUX, NOISE, RATE, LawStep
from kinpde.grid.velocity.modes import folded_transforms
from kinpde.grid.velocity.sphere import Sphere
from kinpde.models.law import Law

_MOST_ROUNDS = 30
_BLOCK = 8192  # cells whose formulas stay in the cache
# A step with no lag to close is cut into pieces of this stiffness, but into no more than so many.
_PIECE = 0.1
_MOST_PIECES = 8


class Elimination:
    """A `Method` whose moments are those of f*. A non-local frame ends in the felt flux and ρ."""

    feels_crowd = True

    def __init__(self, law: Law, arrays: Arrays, epsilon: float, stiffest: float) -> None:
        self._law = law
        self._arrays = arrays
        self._epsilon = epsilon
        self._stiffest = stiffest
        self._tables: tuple[Any, np.ndarray]
        if isinstance(arrays.space, Sphere):
            self._kernel = sphere_kernels.collide
            self._tables = sphere_kernels.tables(arrays.space)
        else:
            self._kernel = circle_kernels.collide
            self._tables = folded_transforms(arrays.space.n_theta)
        field = arrays.f
        self._weights = arrays.space.moment_weights(law.fold)
        self._inside = field.spread(arrays.inside)
        places = field.variables() if law.turning_names else {}
        self._places = {k: field.spread(np.broadcast_to(v, field.cells)) for k, v in places.items()}

    def over(self, closing: float, opening: float, time: float) -> LawStep:
        law = self._law
        length = closing + opening
        epsilon = max(self._epsilon, length / self._stiffest)
        is_cayley = 4 * closing >= opening
        return LawStep(
            closing=closing / epsilon,
            length=length / epsilon,
            cayley=float(is_cayley),
            tumble=law.tumble,
            spin=math.remainder(law.spin * length / self._epsilon, math.tau) if law.spin else 0.0,
            fold=law.fold,
            responsive="flux" in law.turning_names,
            time=time if is_cayley else time + (opening - closing) / 2,
        )

    def first_steps(self, opening: float, time: float, will_lag: bool) -> list[LawStep]:
        """Before lagging steps it is one implicit step.

        They then carry a mode that decays over exactly its true distance, so that a start off
        equilibrium costs no accuracy.
        """
        if will_lag:
            return [self.over(opening, 0.0, time)]
        law = self._law
        field = self._arrays.f
        moments = self._arrays.moments.flat
        contract(field.flat, self._weights, moments)
        values = self._values(slice(None), moments[DENSITY], np.hypot.reduce(moments[ORDER]), time)
        stiffness = law.fold * (law.fold * values[NOISE] + values[RATE]) + law.tumble
        largest = max(field.ranks.gather(stiffness.max(where=self._inside, initial=0)))
        wanted = opening * largest / (_PIECE * max(self._epsilon, 1e-300))
        pieces = max(1, math.ceil(min(wanted, _MOST_PIECES)))
        starts = [time + n * opening / pieces for n in range(pieces)]
        return [self.over(0.0, opening / pieces, start) for start in starts]

    def _values(
        self, cells: slice | np.ndarray, density: np.ndarray, flux: np.ndarray, time: float
    ) -> np.ndarray:
        """The rows from FLUX to NOISE_SLOPE, at some storage cells."""
        density = np.maximum(density, 0.0)
        values = np.empty((5, len(density)))
        values[FLUX] = np.minimum(flux, density)
        variables: dict[str, Any] = {name: x[cells] for name, x in self._places.items()}
        variables |= {"t": time, "density": density, "flux": values[FLUX]}
        where = self._inside[cells] & (density > 1e-200)
        for row, coefficient in ((RATE, self._law.rate), (NOISE, self._law.sigma)):
            values[row], values[row + 1] = coefficient.with_slope("flux", variables, where)
        return values

    def apply(
        self, step: LawStep, f: np.ndarray, frames: np.ndarray, moments: np.ndarray, first: int = 0
    ) -> None:
        if self._law.turning_names & CROWD and not len(frames):
            contract(f, self._weights, moments)
        smoothness = self._arrays.smoothness[first : first + f.shape[1]]

        def collide_block(cells: slice) -> None:
            groups = np.arange(cells.start // WIDTH, cells.stop // WIDTH)
            if len(frames):
                flux, density = frames[-2:, cells]
            else:
                density = moments[DENSITY, cells]
                flux = np.sqrt(np.einsum("ij,ij->j", moments[ORDER, cells], moments[ORDER, cells]))
            values = self._values(
                slice(first + cells.start, first + cells.stop), density, flux, step.time
            )
            for rounds_left in range(_MOST_ROUNDS, -1, -1):
                waiting = np.empty(len(groups), bool)
                rest = *self._tables, step, not rounds_left, moments, waiting
                self._kernel(0, len(groups), groups, f, smoothness, frames, values, *rest)
                if not waiting.any():
                    break
                groups = groups[waiting]
                flux = values[FLUX].reshape(-1, WIDTH)[waiting].ravel()
                again = (WIDTH * groups[:, None] + np.arange(WIDTH)).ravel()
                values = self._values(first + again, moments[DENSITY, again], flux, step.time)

        def collide_blocks(start: int, stop: int) -> None:
            with np.errstate(all="ignore"):
                for block in range(start, stop):
                    collide_block(slice(block * _BLOCK, min((block + 1) * _BLOCK, f.shape[1])))

        # Until the kernel is compiled, one thread takes all the work.
        work = 3.0 * f.size * bool(self._kernel.overloads)
        threads.share(collide_blocks, math.ceil(f.shape[1] / _BLOCK), work)

    def driving_flux(self, step: LawStep, f: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """The flux of f* in `frames`, as the kernels of that name lay it out."""
        values = self._values(slice(None), frames[-1], frames[-2], step.time)
        smoothness = self._arrays.smoothness
        if self._arrays.components == 3:
            out = np.empty((6, f.shape[1]))
            probing = step._replace(probing=True)
            sphere_kernels.collide_all(self._tables, f, smoothness, frames, values, probing, out)
            return out
        out = np.empty((4, f.shape[1]))
        arguments = f, smoothness, frames, values, self._tables[0], step, out
        threads.share(circle_kernels.driving_flux, f.shape[1] // WIDTH, 2.0 * f.size, *arguments)
        return out
