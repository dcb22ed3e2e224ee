"""Particle methods for swarms. They differ only in whom an agent meets."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Literal

from kinpde.case.methods import Setting
from kinpde.case.methods.common import ParticleRecipe
from kinpde.case.problem import Problem
from kinpde.errors import InputError, refuse
from kinpde.models.leaders import DensityRates, TargetRates
from kinpde.models.section import Positive, PositiveCount
from kinpde.models.swarm import Swarm
from kinpde.splitting import Operator, Solver

if TYPE_CHECKING:
    from kinpde.particles.binary import Rule
    from kinpde.particles.pairs import Interaction, Terms
    from kinpde.particles.swarm import SwarmState
    from kinpde.particles.topological import Neighbourhoods


def _swarm(problem: Problem) -> Swarm:
    assert isinstance(problem.model, Swarm)
    return problem.model


class _SwarmRecipe(ParticleRecipe):
    """Stream, relabel, interact, then each agent's own forces. `dt` defaults to ε."""

    dt: Positive | None = None

    models: ClassVar[tuple[str, ...]] = ("swarm",)
    dimensions: ClassVar[tuple[int, ...]] = (1, 2, 3)
    boundaries: ClassVar[tuple[str, ...]] = ("unbounded", "periodic", "reflect")
    takes_pair_force: ClassVar[bool] = True
    topological: ClassVar[bool] = False
    bytes_each: ClassVar[int] = 120

    def check(self, problem: Problem) -> None:
        super().check(problem)
        model = _swarm(problem)
        if self.particles < 2:
            raise refuse("solver.particles", self.particles, "an interaction needs at least two")
        if self.topological and not model.topological_mass:
            raise InputError("model.topological_mass is missing, and this solver needs it")
        if model.topological_mass and not self.topological:
            reason = "needs the solver topological_direct or topological_nanbu"
            raise refuse("model.topological_mass", model.topological_mass, reason)
        dt = self.dt or model.epsilon
        if model.leaders and (switching := model.leaders.switching):
            key, rate = switching.fastest
            if rate * dt > 1:
                reason = f"rate × Δt must not exceed 1, and Δt = {dt:g}"
                raise refuse(f"model.leaders.switching.{key}", rate, reason)
            if isinstance(switching, TargetRates) and not self.topological:
                raise refuse("model.leaders.switching.kind", "target", "needs a topological solver")
        leaders = model.leaders
        global_terms = leaders and (
            leaders.centre_strength or isinstance(leaders.switching, DensityRates)
        )
        if global_terms and "periodic" in problem.domain.boundary:
            reason = (
                "the leaders' centre of mass and concentrations do not wrap round periodic sides"
            )
            raise refuse("domain.boundary", problem.domain.boundary, reason)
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

    def build(self, setting: Setting) -> Solver:
        from kinpde.case.initial.to_particles import swarm_sample
        from kinpde.particles import own_forces
        from kinpde.particles.labels import Relabel
        from kinpde.particles.observables import has_exact_solution
        from kinpde.particles.pairs import compiled_pair_force, terms_of
        from kinpde.particles.swarm import SwarmState
        from kinpde.particles.swarm_doubts import SwarmDoubts
        from kinpde.particles.topological import Neighbourhoods

        problem, model = setting.problem, _swarm(setting.problem)
        domain, sample = problem.domain, swarm_sample(setting.start, problem, self.particles)
        force = compiled_pair_force(setting.pair_force) if setting.pair_force else 0
        solvable = has_exact_solution(model, domain) and not force
        agents = sample.position, sample.velocity, sample.label
        state = SwarmState(domain, model, *agents, sample.mass, problem.seed, solvable)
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
            from kinpde.particles.influence import RelativeAlignment

            operators.append(RelativeAlignment(model, state.box, state.count, rounds))
            pair_model = model.model_copy(update={"motsch_tadmor": None})
        interaction = self.interaction(state, terms_of(pair_model, state.box, force), near)
        operators += self._near_field(state, interaction)
        if pair_model.has_pair_terms or force:
            operators.append(interaction)
        if model.leaders:
            operators.append(own_forces.Lead(model.leaders, domain.ndim))
        if model.roost:
            operators.append(own_forces.TurnToRoost(model.roost))
        if model.propulsion:
            operators.append(own_forces.Propel(model.propulsion))
        samples = getattr(self, "influence_samples", 0)
        doubts = SwarmDoubts(
            state, interaction, *self.kick(model), self.partners_each, near, samples
        )
        return Solver(state, operators, "lie", self.dt or model.epsilon, [doubts])

    def _near_field(self, state: SwarmState, interaction: Interaction) -> list[Operator]:
        """On a line, the singular repulsion is summed and not sampled."""
        from kinpde.particles.near_field import FEWEST_AGENTS, NearRepulsion

        model, sampled = state.model, self.partners_each < math.inf and not self.topological
        singular = model.zones and model.zones.repulsion and state.domain.ndim == 1
        if not (singular and sampled) or model.cone or state.count < FEWEST_AGENTS:
            return []
        return [NearRepulsion(interaction.terms, partial(setattr, interaction, "terms"))]


class _BinaryRecipe(_SwarmRecipe):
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

    @property
    def partners_each(self) -> float:
        return 1

    def kick(self, model: Swarm) -> tuple[float, str]:
        return model.epsilon, "model.epsilon"

    def rule(self, state: SwarmState, others: float) -> Rule:
        from kinpde.particles.binary import Rule

        bound = self.rate_bound if self.form == "rejection" else 0.0
        return Rule(state.model.epsilon, bound, self.influence_samples, 1 - others, others)


class Nanbu(_BinaryRecipe):
    """Algorithms 4.1 and 4.2 of Albi and Pareschi or, if `symmetric`, 4.3."""

    method: Literal["nanbu"] = "nanbu"
    symmetric: bool = False

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles import binary

        kind = binary.SymmetricNanbu if self.symmetric else binary.Nanbu
        # With an odd count, the agent that sits out already stands for the missing share.
        others = 1.0 if self.symmetric and state.count % 2 else 1 - 1 / state.count
        return kind(state.count, terms, self.rule(state, others))


class Bird(_BinaryRecipe):
    """Algorithms 4.4 and 4.5."""

    method: Literal["bird"] = "bird"
    clock: Literal["constant", "exponential"] = "constant"

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles import binary

        rule = self.rule(state, 1 - 1 / state.count)
        return binary.Bird(state.count, terms, rule, self.clock == "exponential")


class Direct(_SwarmRecipe):
    """The exact sum over all pairs."""

    method: Literal["direct"] = "direct"

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.mean_field import MeanField

        return MeanField(terms, None)


class MeanFieldMonteCarlo(_SwarmRecipe):
    """Algorithm 4.7, with M = `partners`."""

    method: Literal["mean_field_mc"] = "mean_field_mc"
    partners: PositiveCount = 50

    @property
    def partners_each(self) -> float:
        return self.partners if self.partners < self.particles - 1 else math.inf

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.partners >= self.particles:
            reason = f"exceeds the {self.particles - 1} partners that a particle has"
            raise refuse("solver.partners", self.partners, reason)

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.mean_field import MeanField

        return MeanField(terms, self.partners)


class TopologicalDirect(_SwarmRecipe):
    """The microscopic system of Albi and Ferrarese, with M = ρ* N nearest neighbours."""

    method: Literal["topological_direct"] = "topological_direct"

    boundaries: ClassVar[tuple[str, ...]] = ("unbounded", "reflect")
    topological: ClassVar[bool] = True
    bytes_each: ClassVar[int] = 300

    def check(self, problem: Problem) -> None:
        super().check(problem)
        _require_a_neighbour(_swarm(problem), "solver.particles", self.particles)

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles.mean_field import NearestMean

        assert near
        return NearestMean(terms, near)


class TopologicalNanbu(_BinaryRecipe):
    """Their Algorithm 2. `subsample` defaults to 2% of the particles, or to ten neighbours."""

    method: Literal["topological_nanbu"] = "topological_nanbu"
    subsample: PositiveCount | None = None

    boundaries: ClassVar[tuple[str, ...]] = ("unbounded", "reflect")
    topological: ClassVar[bool] = True

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.subsample and self.subsample > self.particles:
            raise refuse(
                "solver.subsample", self.subsample, f"exceeds solver.particles = {self.particles}"
            )
        if self.subsample == 1:
            raise refuse("solver.subsample", 1, "leaves its one member without a neighbour")
        key = "solver.subsample" if self.subsample else "solver.particles"
        _require_a_neighbour(_swarm(problem), key, self.subsample or self.particles)

    def tree_size(self, topological_mass: float) -> int:
        return self.subsample or min(
            self.particles, max(self.particles // 50, round(10 / topological_mass))
        )

    def interaction(
        self, state: SwarmState, terms: Terms, near: Neighbourhoods | None
    ) -> Interaction:
        from kinpde.particles import binary

        assert near
        return binary.Nanbu(state.count, terms, self.rule(state, near.others), near.draw)


def _require_a_neighbour(model: Swarm, key: str, size: int) -> None:
    assert model.topological_mass
    if model.topological_mass * size < 1 - 1e-9:
        reason = f"holds no neighbour at model.topological_mass = {model.topological_mass:g}"
        raise refuse(key, size, f"{reason}; it must be at least {1 / model.topological_mass:.6g}")
