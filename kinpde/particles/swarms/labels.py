"""Label switching: Algorithm 1 of Albi and Ferrarese."""

import numpy as np

from kinpde.core.splitting import Operator
from kinpde.models.leaders import DensityRates, Jumps, Leaders, LevelRates, TargetRates
from kinpde.particles.swarms.state import SwarmState
from kinpde.particles.swarms.topological import Neighbourhoods


class Relabel(Operator):
    """Each agent switches with probability rate · Δt.

    Agents are first picked at the largest rate and then accepted at their own. That is exact, and
    the costly rates are evaluated for the few that were picked.
    """

    def __init__(self, leaders: Leaders, neighbourhoods: Neighbourhoods | None) -> None:
        assert leaders.switching
        self._leaders, self._rule, self._neighbourhoods = leaders, leaders.switching, neighbourhoods

    def advance(self, state: SwarmState, dt: float) -> None:
        rule, rng = self._rule, state.streams.generator()
        fastest = rule.fastest[1]
        count = rng.binomial(state.count, min(1.0, fastest * dt))
        if not count:
            return
        picked = rng.choice(state.count, count, replace=False, shuffle=False)
        label, draw = state.label[picked], rng.random(count)
        if isinstance(rule, Jumps):
            state.label[picked] = _jump(rule, label, draw, rng)
        elif isinstance(rule, LevelRates):
            state.label[picked] = _change_level(np.array(rule.rates), label, fastest * draw)
        else:
            leading = label > 0.5
            rate = np.where(leading, rule.to_follower, rule.to_leader)
            if isinstance(rule, DensityRates):
                rate *= 1 - _nearness(state, picked, leading, rule.width, rng)
            elif isinstance(rule, TargetRates):
                cosine = self._cosine_to_target(state, picked, rule)
                rate *= np.where(leading, cosine < rule.lower, cosine >= rule.upper)
            state.label[picked] = np.where(fastest * draw < rate, ~leading, label)

    def _cosine_to_target(
        self, state: SwarmState, agents: np.ndarray, rule: TargetRates
    ) -> np.ndarray:
        """(3.19), with 𝒢 = S(v) − X_c − V_c from means over the topological ball."""
        assert self._neighbourhoods
        x, v, leaders = state.position[agents], state.velocity[agents], self._leaders
        drive = leaders.propulsion * (leaders.speed_squared - (v**2).sum(axis=1))[:, None] * v
        if zones := state.model.zones:
            mean_x, mean_v = self._neighbourhoods.means(state, agents)
            drive -= zones.attraction * (mean_x - x) + zones.alignment * (mean_v - v)
        way = rule.target - x
        lengths = np.linalg.norm(drive, axis=1) * np.linalg.norm(way, axis=1)
        return (drive * way).sum(axis=1) / np.maximum(lengths, 1e-300)


def _nearness(
    state: SwarmState,
    agents: np.ndarray,
    leading: np.ndarray,
    width: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """exp(−r²/width²) to one random agent of the other kind. Its mean is the concentration (3.17).

    A switch is accepted with a chance that is linear in this, so one partner gives the exact law.
    """
    values, is_leader = np.zeros(len(agents)), state.label > 0.5
    for kind in (True, False):
        own, others = agents[leading == kind], np.flatnonzero(is_leader != kind)
        if len(others):
            offsets = state.position[own] - state.position[rng.choice(others, len(own))]
            values[leading == kind] = np.exp(-((offsets / width) ** 2).sum(axis=1))
    return values


def _change_level(rates: np.ndarray, label: np.ndarray, draw: np.ndarray) -> np.ndarray:
    top = len(rates) - 1
    np.fill_diagonal(rates, 0.0)
    level = (draw[:, None] >= rates.cumsum(axis=1)[np.rint(label * top).astype(int)]).sum(axis=1)
    return np.where(level <= top, level / top, label)


def _jump(rule: Jumps, label: np.ndarray, draw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    # 1 + χ is 0 or 1 + ς², which gives χ mean 0 and variance ς².
    stretch = 1 + rule.spread**2
    factor = rule.size * stretch * (draw < rule.probability / stretch)
    return np.clip(label + factor * (rng.random(len(label)) - label), 0.0, 1.0)
