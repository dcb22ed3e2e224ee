"""What the particle methods for swarms share: their checks, and the order of their operators."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, ClassVar

from kinpde.core.section import Positive
from kinpde.core.splitting import Operator, Solver
from kinpde.errors import refuse
from kinpde.models.problem import Problem
from kinpde.models.swarm import Swarm
from kinpde.schemes import Inputs
from kinpde.schemes.common import ParticleRecipe

if TYPE_CHECKING:
    from kinpde.particles.swarms.state import SwarmState
    from kinpde.particles.swarms.terms import Interaction, Terms
    from kinpde.particles.swarms.topological import Neighbourhoods


def swarm_of(problem: Problem) -> Swarm:
    assert isinstance(problem.model, Swarm)
    return problem.model


class SwarmRecipe(ParticleRecipe):
    """Stream, relabel, interact, then each agent's own forces. `dt` defaults to ε."""

    dt: Positive | None = None

    scheme: ClassVar[str] = "pairs"
    bytes_each: ClassVar[int] = 120

    @property
    def topological(self) -> bool:
        """Whether agents meet only their nearest neighbours."""
        return self.scheme == "topological"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = swarm_of(problem)
        if self.particles < 2:
            raise refuse("solver.particles", self.particles, "an interaction needs at least two")
        dt = self.dt or model.epsilon
        if model.leaders and (switching := model.leaders.switching):
            key, rate = switching.fastest
            if rate * dt > 1:
                reason = f"rate × Δt must not exceed 1, and Δt = {dt:g}"
                raise refuse(f"model.leaders.switching.{key}", rate, reason)
        self.check_step(model)

    def check_step(self, model: Swarm) -> None:
        """Refuse a step in which a velocity would pass its partners'."""
        rate = model.pair_rate + bool(model.motsch_tadmor)
        if (dt := self.dt or model.epsilon) * rate > 1:
            reason = f"is too large for the alignment rate {rate:g}; it may be at most {1 / rate:g}"
            raise refuse("solver.dt" if self.dt else "model.epsilon", dt, reason)

    @property
    def partners_each(self) -> float:
        """How many sampled partners an agent meets in a step; infinite for an exact sum."""
        return math.inf

    @property
    def influence_rounds(self) -> int:
        """How many partners Motsch–Tadmor's term draws by its own law; 0 if it is summed."""
        return (
            0
            if self.topological or self.partners_each == math.inf
            else min(4, int(self.partners_each))
        )

    def meets_partners(self, inputs: Inputs) -> bool:
        """Whether any term is worked out from this method's own choice of partners."""
        model = swarm_of(inputs.problem)
        if self.influence_rounds:
            model = model.model_copy(update={"motsch_tadmor": None})
        return bool(model.has_pair_terms or inputs.pair_force)

    def kick(self, model: Swarm) -> tuple[float, str]:
        """The time that one change of velocity stands for, and the key that sets it."""
        return (self.dt, "solver.dt") if self.dt else (model.epsilon, "model.epsilon")

    def tree_size(self, topological_mass: float) -> int:
        """How many agents the topological neighbours are chosen from."""
        return self.particles

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        raise NotImplementedError

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.diagnostics.exact_error import has_exact_solution
        from kinpde.initial.to_particles import swarm_sample
        from kinpde.particles.swarms import own_forces
        from kinpde.particles.swarms.checks import SwarmChecks
        from kinpde.particles.swarms.labels import Relabel
        from kinpde.particles.swarms.pair_force import compiled_pair_force
        from kinpde.particles.swarms.state import SwarmState
        from kinpde.particles.swarms.terms import terms_of
        from kinpde.particles.swarms.topological import Neighbourhoods

        problem, model = inputs.problem, swarm_of(inputs.problem)
        domain, sample = problem.domain, swarm_sample(inputs.start, problem, self.particles)
        force = compiled_pair_force(inputs.pair_force) if inputs.pair_force else 0
        solvable = has_exact_solution(model, domain) and not force
        agents = sample.position, sample.velocity, sample.label
        state = SwarmState(domain, model, *agents, sample.mass, problem.seed, solvable)
        state.team = inputs.ranks
        self.count_crossings(state, problem)
        operators: list[Operator] = [own_forces.Stream()]
        near = None
        if model.topological_mass:
            near = Neighbourhoods(
                state.count, model.topological_mass, self.tree_size(model.topological_mass)
            )
            operators.append(near)
        if model.leaders and model.leaders.switching:
            operators.append(Relabel(model.leaders, near))
        pair_model, rounds = model, self.influence_rounds * bool(model.motsch_tadmor)
        if rounds:
            from kinpde.particles.swarms.influence import RelativeAlignment

            operators.append(RelativeAlignment(model, state.box, state.count, rounds))
            pair_model = model.model_copy(update={"motsch_tadmor": None})
        interaction = self.interaction(state, terms_of(pair_model, state.box, force), near)
        operators += self._near_field(state, interaction)
        if self.meets_partners(inputs):
            operators.append(interaction)
        if model.leaders:
            operators.append(own_forces.Lead(model.leaders, domain.ndim))
        if model.roost:
            operators.append(own_forces.TurnToRoost(model.roost))
        if model.propulsion:
            operators.append(own_forces.Propel(model.propulsion))
        samples = getattr(self, "influence_samples", 0)
        checks = SwarmChecks(
            state, interaction, *self.kick(model), self.partners_each, near, samples
        )
        solver = Solver(state, operators, "lie", self.dt or model.epsilon)
        solver.checks = [checks, state.check_balance]
        return solver

    def _near_field(self, state: SwarmState, interaction: Interaction) -> list[Operator]:
        """On a line, the singular repulsion is summed and not sampled."""
        from kinpde.particles.swarms.near_field import FEWEST_AGENTS, NearRepulsion

        model, sampled = state.model, self.partners_each < math.inf and not self.topological
        singular = model.zones and model.zones.repulsion and state.domain.ndim == 1
        if not (singular and sampled) or model.cone or state.count < FEWEST_AGENTS:
            return []
        return [NearRepulsion(interaction.terms, partial(setattr, interaction, "terms"))]
