"""The collision step of `kinetic`, ∂t f = Q(f)/ε, which is stable for every ε down to 0."""

from typing import Any, Protocol

import numpy as np

from kinpde.grid.kinetic.arrays import Arrays
from kinpde.grid.kinetic.circle_kernels import LawStep
from kinpde.grid.kinetic.elimination import Elimination
from kinpde.grid.kinetic.neighbourhood import NonlocalFrames
from kinpde.grid.kinetic.propagators import Propagators
from kinpde.grid.kinetic.shared_matrices import SharedMatrices
from kinpde.models.alignment import Alignment

Step = LawStep | Propagators
OWN_FRAMES = np.empty((0, 0))  # in place of frames, where each cell finds its own
# At this Δt/ε a local step is its limit to round-off.
_STIFFEST_LOCAL = 1e16
# A non-local one finds the mean direction from a signal of size ε/Δt, so it needs some digits left.
_STIFFEST_NONLOCAL = 1e7


class Method(Protocol):
    """One way to solve the step. It acts on flat arrays, such as f (component, cell)."""

    def over(self, closing: float, opening: float, time: float) -> Any:
        """The step about `time` that closes the last transport and opens the next."""

    def first_steps(self, opening: float, time: float, will_lag: bool) -> list[Any]:
        """The steps of a collision that has no lag to close. All ranks call this together."""

    def apply(
        self, step: Any, f: np.ndarray, frames: np.ndarray, moments: np.ndarray, first: int = 0
    ) -> None:
        """Collide in place, and fill `moments`. f begins at the storage cell `first`.

        `frames` (component, cell) holds the unit vector of a non-local θ*, or zeros where there is
        none. Without rows, each cell finds its own.
        """


class Collision:
    """With a `radius`, agents feel the mean over that neighbourhood.

    Any law is solved cell by cell. Where all cells share one operator, its matrices are quicker.
    """

    def __init__(self, model: Alignment, arrays: Arrays, radius: float | None) -> None:
        law = model.law
        stiffest = _STIFFEST_NONLOCAL if radius else _STIFFEST_LOCAL
        method: SharedMatrices | Elimination
        if law.turns_as_vicsek and "flux" not in law.names and arrays.components == 2:
            method = SharedMatrices(model, arrays, stiffest, local=not radius)
        else:
            method = Elimination(law, arrays, model.epsilon, stiffest)
        self.method: Method = method
        self.nonlocal_frames = NonlocalFrames(method, arrays, radius, law.fold) if radius else None

    def frames(self, step: Step) -> np.ndarray:
        """The frames of a step on the whole field. All ranks call this together."""
        return self.nonlocal_frames(step) if self.nonlocal_frames else OWN_FRAMES

    def felt(self, values: np.ndarray) -> np.ndarray:
        """What agents feel of numbers (*cells) or vectors (component, *cells)."""
        return self.nonlocal_frames.mean_over(values) if self.nonlocal_frames else values
