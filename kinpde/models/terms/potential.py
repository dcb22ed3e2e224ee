"""A potential V turns agents: dω = −(I − ω⊗ω) ∇V dt."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kinpde.core.coefficient import Coefficient
from kinpde.core.splitting import Operator
from kinpde.domain.box import Domain
from kinpde.models.base import Use
from kinpde.models.potentials import AnyPotential, FormulaPotential, Potential
from kinpde.models.terms.base import Term


class Turnable(Protocol):
    """A state whose headings a force can turn. Its places are cells, or particles that `move`."""

    domain: Domain
    now: float
    places_move: bool

    def places(self) -> np.ndarray:
        """The coordinates, of shape (axis, ...)."""

    def turn(self, force: np.ndarray, dt: float) -> None:
        """Turn the headings toward a force that has the shape of the places."""


class PotentialTurn(Operator):
    """It serves every scale. The force is that of the middle of the step."""

    def __init__(self, potential: Potential) -> None:
        self._potential = potential
        self._force: np.ndarray | None = None

    def force(self, state: Turnable, time: float) -> np.ndarray:
        """−∇V at the state's places. It is kept while neither they nor V can change."""
        if self._force is not None:
            return self._force
        force = self._potential.force(state.places(), state.domain, time)
        if not (state.places_move or self._potential.changes):
            self._force = force
        return force

    def turn(self, state: Turnable, time: float, dt: float) -> None:
        """Advance from `time` by `dt`."""
        state.turn(self.force(state, time + dt / 2), dt)

    def advance(self, state: Turnable, dt: float) -> None:
        self.turn(state, state.now, dt)


@dataclass(frozen=True)
class Confinement(Term):
    """It is not divided by ε."""

    potential: AnyPotential | None = None

    model = "alignment"
    role = "potential"

    @property
    def coefficients(self) -> list[Coefficient]:
        return [self.potential.coefficient] if isinstance(self.potential, FormulaPotential) else []

    def uses(self) -> Iterator[Use]:
        if self.potential:
            yield Use("potential", "model.potential", getattr(self.potential, "kind", ""))

    def operator(self) -> PotentialTurn | None:
        return PotentialTurn(self.potential) if self.potential else None
