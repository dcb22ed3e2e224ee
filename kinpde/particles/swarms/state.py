"""The state of a swarm whose agents have any velocity."""

import numpy as np

from kinpde.compute.memory import aligned_zeros
from kinpde.compute.ranks import SERIAL
from kinpde.core.state import Clock, State, Variable, diagnostics
from kinpde.diagnostics.clusters import count_clusters
from kinpde.diagnostics.exact_error import distance_from_exact
from kinpde.diagnostics.order_parameters import count_outside, order_parameters
from kinpde.domain.box import Domain
from kinpde.models.leaders import Jumps, LevelRates
from kinpde.models.swarm import Swarm
from kinpde.particles.box import box_of
from kinpde.particles.state import ParticleState


class SwarmState(ParticleState):
    """`phase[agent]` is position then velocity, so that fetching a partner takes one cache line,
    or in 3D at most two.

    Rows keep their order. `label` is empty unless the model has leaders.
    """

    team = SERIAL  # ranks that all hold every agent, and share the work of an interaction

    def __init__(
        self,
        domain: Domain,
        model: Swarm,
        position: np.ndarray,
        velocity: np.ndarray,
        label: np.ndarray | None,
        mass: float,
        seed: int,
        solvable: bool = False,
    ) -> None:
        super().__init__(domain, box_of(domain), mass, len(position), seed)
        self.model = model
        self.count = len(position)
        self.phase = aligned_zeros(self.count, 2 * domain.ndim)
        self.position[:], self.velocity[:] = position, velocity
        self._confine_start()
        self.label = np.zeros(self.count if model.leaders else 0)
        if model.leaders and label is not None:
            self.label[:] = label
        self.time = np.zeros(())
        self.pairs_owed = np.zeros(())  # the fraction of an interaction left on Bird's clock
        self._initial_velocity = self.velocity.copy() if solvable else np.empty((0, 1))
        self._spare = np.empty((0, 0))

    def _confine_start(self) -> None:
        """The tails of a drawn start may lie beyond a side. Among walls they were cut off."""
        closed = np.array([entry != "unbounded" for entry in self.domain.boundary])
        if closed.any() and not self.domain.walls:
            lower = self.box.lower
            upper = lower + self.box.sides
            outside = ((self.position < lower) | (self.position > upper))[:, closed].any(axis=1)
            self.confine(np.where(outside[:, None], (lower + upper) / 2, self.position).T)

    @property
    def position(self) -> np.ndarray:
        return self.phase[:, : self.domain.ndim]

    @property
    def velocity(self) -> np.ndarray:
        return self.phase[:, self.domain.ndim :]

    @property
    def next_phase(self) -> np.ndarray:
        """Where an interaction writes, while it still reads the old velocities."""
        if self._spare.shape != self.phase.shape:
            self._spare = aligned_zeros(*self.phase.shape)
        return self._spare

    def accept_next_phase(self) -> None:
        """Make `next_phase` the state."""
        self.phase, self._spare = self._spare, self.phase

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        self.confine_edits()
        frame, model, domain = self.binned(), self.model, self.domain
        mass = self.mass_of(frame)
        outside = self.weight * count_outside(self.position, domain)
        values = order_parameters(self.position, self.velocity, model, domain)
        if len(self._initial_velocity):
            values["exact_error"] = distance_from_exact(
                model, self.position, self._initial_velocity, self.velocity, float(self.time)
            )
        if model.leaders:
            graded = isinstance(model.leaders.switching, LevelRates | Jumps)
            whole = not graded and np.isin(self.label, (0, 1)).all()
            frame["label"] = Variable(("particle",), self.label.astype(np.int8 if whole else float))
            frame |= self.binned(self.label, "leader_")
            values["leader_fraction"] = self.label.mean()
            values["clusters"] = count_clusters(self.position, domain)
        if detailed or last:
            frame |= self.stored_particles(self.velocity)
        balance = float((mass + outside) / self.initial_mass - 1)
        return frame | diagnostics(mass=mass, mass_outside=outside, mass_balance=balance, **values)

    def adopt(self, old: State, clock: Clock) -> None:
        """The exact solution was that of the old settings, so its error is no longer reported."""
        assert isinstance(old, SwarmState)
        solvable, self._initial_velocity = old._initial_velocity, np.empty((0, 1))
        old._initial_velocity = self._initial_velocity
        try:
            super().adopt(old, clock)
        finally:
            old._initial_velocity = solvable

    def snapshot(self) -> dict[str, Variable]:
        vectors = ("particle", "component")
        return {
            **super().snapshot(),
            "position": Variable(vectors, self.position),
            "velocity": Variable(vectors, self.velocity),
            "initial_velocity": Variable(vectors, self._initial_velocity),
            "label": Variable(("particle",), self.label),
            "time": Variable((), self.time),
            "pairs_owed": Variable((), self.pairs_owed),
        }
