"""Binary-interaction Monte Carlo: Algorithms 4.1 to 4.6 of Albi and Pareschi.

An interaction changes v by ε (N − 1)/N times the pair force, since the model's mean over all N
agents includes the agent itself. Each agent has one per time ε. In the
acceptance–rejection form, an alignment of rate H becomes one of rate `bound` that happens with
probability H/bound. The noise of (3.14) adds a normal step of variance 2σεH. Where both agents of
a pair change, they use the same draws and opposite noise, which keeps momentum.
"""

import numpy as np

from kinpde.compute import threads
from kinpde.compute.ranks import even_ends
from kinpde.compute.teamwork import share_rows
from kinpde.particles.swarms.interactions import (
    CERTAIN,
    Rule,
    Step,
    bird_sequence,
    in_pairs,
    nanbu_sweep,
)
from kinpde.particles.swarms.partners import Draw, match
from kinpde.particles.swarms.plain_nanbu import align
from kinpde.particles.swarms.state import SwarmState
from kinpde.particles.swarms.terms import Interaction, Terms

_NANOSECONDS_EACH = 15.0


class _Binary(Interaction):
    def __init__(self, count: int, terms: Terms, rule: Rule, draw: Draw | None = None) -> None:
        self.terms, self._rule, self._draw, self.max_dt = terms, rule, draw, rule.epsilon
        self._partners = np.empty(count, np.int32)
        self._influence = np.zeros(count if terms.own_influence else 0)

    def _begin(self, state: SwarmState, out: np.ndarray, chance: float) -> Step:
        """Sum H over all samples but one. The actual partner is the last, which bounds H/H̄."""
        agents = state.phase, state.label
        step = Step(
            *agents, out, self._influence, self.terms, self._rule, state.streams.key(), chance
        )
        self._influence[:] = 0.0
        for _ in range(self._rule.samples - 1 if len(self._influence) else 0):
            self._sweep(state, step, True)
        return step

    def _sweep(self, state: SwarmState, step: Step, moments: bool) -> None:
        """Let every agent meet one partner. A moments only adds up Motsch–Tadmor's influence."""
        if self._draw:
            self._draw(state, self._partners)
        key = 0 if self._draw else state.streams.key() | 1
        work = _NANOSECONDS_EACH * state.count
        out = step.influence if moments else step.out
        share_rows(
            state.team, out, nanbu_sweep, state.count, work, step, self._partners, key, moments
        )


class Nanbu(_Binary):
    """Each agent, with probability Δt/ε, reacts to a partner: uniform, or the one `draw` gives."""

    def advance(self, state: SwarmState, dt: float) -> None:
        terms, rule = self.terms, self._rule
        step = self._begin(state, state.next_phase, dt / rule.epsilon)
        special = terms.led or rule.bound or self._draw or step.chance < CERTAIN
        if terms.aligns_only and not special:
            strength = rule.epsilon * rule.others
            arguments = state.phase, step.out, terms, strength, state.streams.key() | 1
            share_rows(
                state.team,
                step.out,
                align,
                state.count,
                _NANOSECONDS_EACH / 2 * state.count,
                *arguments,
            )
        else:
            self._sweep(state, step, False)
        state.accept_next_phase()


class SymmetricNanbu(_Binary):
    """All agents are paired, and each pair interacts with probability Δt/ε."""

    def advance(self, state: SwarmState, dt: float) -> None:
        step = self._begin(state, state.phase, dt / self._rule.epsilon)
        match(state.streams.key(), self._partners)
        team, pool = state.team, self._partners
        ends = even_ends(state.count // 2, team.size)
        first, last = ends[team.rank : team.rank + 2].tolist()
        if last > first:
            work = 2 * _NANOSECONDS_EACH * (last - first)
            threads.share(in_pairs, last - first, work, step, pool, first=first)
        if team.size > 1:
            velocity = np.empty((2 * ends[-1], state.domain.ndim))
            velocity[2 * first : 2 * last] = state.velocity[pool[2 * first : 2 * last]]
            team.pool_rows(velocity, 2 * ends)
            state.velocity[pool[: len(velocity)]] = velocity


class Bird(_Binary):
    """Pairs interact one after another, 2ε/N apart or, if `exponential`, that far on average."""

    def __init__(self, count: int, terms: Terms, rule: Rule, exponential: bool) -> None:
        super().__init__(count, terms, rule)
        self._exponential = exponential

    def advance(self, state: SwarmState, dt: float) -> None:
        expected = state.count * dt / (2 * self._rule.epsilon)
        if self._exponential:  # Exponential waits put a Poisson number of events into the step.
            pairs = int(state.streams.generator().poisson(expected))
        else:
            pairs = int(state.pairs_owed + expected + 1e-6)
            state.pairs_owed += expected - pairs
        bird_sequence(self._begin(state, state.phase, 1.0), pairs)
