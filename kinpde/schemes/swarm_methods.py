"""The particle methods for swarms. They differ only in whom an agent meets."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar, Literal

from kinpde.core.section import Positive, PositiveCount
from kinpde.errors import refuse
from kinpde.models.problem import Problem
from kinpde.models.swarm import Swarm
from kinpde.schemes import Inputs
from kinpde.schemes.swarms import SwarmRecipe, swarm_of

if TYPE_CHECKING:
    from kinpde.particles.swarms.interactions import Rule
    from kinpde.particles.swarms.state import SwarmState
    from kinpde.particles.swarms.terms import Interaction, Terms
    from kinpde.particles.swarms.topological import Neighbourhoods

_NO_PAIRS = "no term of this model is worked out from such pairs"


class _BinaryRecipe(SwarmRecipe):
    """`rate_bound` serves the acceptance–rejection form, and `influence_samples` Motsch–Tadmor's
    term inside a topological ball.
    """

    form: Literal["strength", "rejection"] = "strength"
    rate_bound: Positive = 1.0
    influence_samples: PositiveCount = 32

    def check_step(self, model: Swarm) -> None:
        if self.dt and self.dt > model.epsilon:
            raise refuse("solver.dt", self.dt, f"must not exceed model.epsilon = {model.epsilon:g}")
        # In a ball, H/H̄ is at most the number of samples, since the partner is one of them.
        relative = bool(model.motsch_tadmor)
        rate = model.pair_rate + (self.influence_samples if self.topological else 0) * relative
        if self.form == "rejection":
            rate *= model.cone.p1 if model.cone and not model.cone.stochastic else 1
            if rate > self.rate_bound * (1 + 1e-12):
                reason = f"is below the largest interaction rate, {rate:g}"
                raise refuse("solver.rate_bound", self.rate_bound, reason)
            rate = self.rate_bound
        if model.epsilon * (rate := max(rate, relative)) > 1 + 1e-12:
            reason = (
                f"is too large for the interaction rate {rate:g}; it may be at most {1 / rate:g}"
            )
            raise refuse("model.epsilon", model.epsilon, reason)

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        idle: dict[str, str] = {}
        if not self.meets_partners(inputs):
            idle |= dict.fromkeys(("form", "rate_bound", "clock"), _NO_PAIRS)
        elif self.form != "rejection":
            idle["rate_bound"] = 'it serves only solver.form = "rejection"'
        if not (self.topological and swarm_of(inputs.problem).motsch_tadmor):
            idle["influence_samples"] = "it serves only model.motsch_tadmor in topological_nanbu"
        return idle

    @property
    def partners_each(self) -> float:
        return 1

    def kick(self, model: Swarm) -> tuple[float, str]:
        return model.epsilon, "model.epsilon"

    def rule(self, state: SwarmState, others: float) -> Rule:
        from kinpde.particles.swarms.interactions import Rule

        bound = self.rate_bound if self.form == "rejection" else 0.0
        return Rule(state.model.epsilon, bound, self.influence_samples, 1 - others, others)


class Nanbu(_BinaryRecipe):
    """Algorithms 4.1 and 4.2 of Albi and Pareschi or, if `symmetric`, 4.3."""

    method: Literal["nanbu"] = "nanbu"
    symmetric: bool = False

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.swarms import binary

        kind = binary.SymmetricNanbu if self.symmetric else binary.Nanbu
        # With an odd count, the agent that sits out already stands for the missing share.
        others = 1.0 if self.symmetric and state.count % 2 else 1 - 1 / state.count
        return kind(state.count, terms, self.rule(state, others))


class Bird(_BinaryRecipe):
    """Algorithms 4.4 and 4.5."""

    method: Literal["bird"] = "bird"
    clock: Literal["constant", "exponential"] = "constant"

    scheme: ClassVar[str] = "bird"

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.swarms import binary

        rule = self.rule(state, 1 - 1 / state.count)
        return binary.Bird(state.count, terms, rule, self.clock == "exponential")


class Direct(SwarmRecipe):
    """The exact sum over all pairs."""

    method: Literal["direct"] = "direct"

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.swarms.mean_field import MeanField

        return MeanField(terms, None)


class MeanFieldMonteCarlo(SwarmRecipe):
    """Algorithm 4.7, with M = `partners`."""

    method: Literal["mean_field_mc"] = "mean_field_mc"
    partners: PositiveCount = 50

    @property
    def partners_each(self) -> float:
        return self.partners if self.partners < self.particles - 1 else math.inf

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        is_used = self.meets_partners(inputs) or swarm_of(inputs.problem).motsch_tadmor
        return {} if is_used else {"partners": _NO_PAIRS}

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.partners >= self.particles:
            reason = f"exceeds the {self.particles - 1} partners that a particle has"
            raise refuse("solver.partners", self.partners, reason)

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.swarms.mean_field import MeanField

        return MeanField(terms, self.partners)


class TopologicalDirect(SwarmRecipe):
    """The microscopic system of Albi and Ferrarese, with M = ρ* N nearest neighbours."""

    method: Literal["topological_direct"] = "topological_direct"

    scheme: ClassVar[str] = "topological"
    bytes_each: ClassVar[int] = 300

    def check(self, problem: Problem) -> None:
        super().check(problem)
        _require_a_neighbour(swarm_of(problem), "solver.particles", self.particles)

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.swarms.mean_field import NearestMean

        assert near
        return NearestMean(terms, near)


class TopologicalNanbu(_BinaryRecipe):
    """Their Algorithm 2. `subsample` defaults to 2% of the particles, or to ten neighbours."""

    method: Literal["topological_nanbu"] = "topological_nanbu"
    subsample: PositiveCount | None = None

    scheme: ClassVar[str] = "topological"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.subsample and self.subsample > self.particles:
            raise refuse(
                "solver.subsample", self.subsample, f"exceeds solver.particles = {self.particles}"
            )
        if self.subsample == 1:
            raise refuse("solver.subsample", 1, "leaves its one member without a neighbour")
        key = "solver.subsample" if self.subsample else "solver.particles"
        _require_a_neighbour(swarm_of(problem), key, self.subsample or self.particles)

    def tree_size(self, topological_mass: float) -> int:
        return self.subsample or min(
            self.particles, max(self.particles // 50, round(10 / topological_mass))
        )

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.swarms import binary

        assert near
        return binary.Nanbu(state.count, terms, self.rule(state, near.others), near.draw)


def _require_a_neighbour(model: Swarm, key: str, size: int) -> None:
    assert model.topological_mass
    if model.topological_mass * size < 1 - 1e-9:
        reason = f"holds no neighbour at model.topological_mass = {model.topological_mass:g}"
        raise refuse(key, size, f"{reason}; it must be at least {1 / model.topological_mass:.6g}")
