"""Notices for a swarm whose step is coarse, or whose sampling has begun to matter.

They are estimated from random pairs of the present state, with a stream of their own, so looking
changes no result.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import spatial

from kinpde.errors import NoticeText
from kinpde.models.leaders import TargetRates
from kinpde.particles.neighbours.draw import draw_neighbours
from kinpde.particles.neighbours.kdtree import build
from kinpde.particles.swarms import pairs
from kinpde.particles.swarms.state import SwarmState
from kinpde.particles.swarms.terms import Interaction
from kinpde.particles.swarms.topological import Neighbourhoods

_PAIRS, _PROBES = 2**14, 512
_COARSE = 0.125  # the step times a rate; the error of a first-order step is about that large
_HOT = 0.1  # the heat from sampled kicks, over the swarm's own energy
_ASTRAY = 0.01  # the share of agents whose sampled neighbourhood is wrong


@dataclass
class SwarmChecks:
    """`strength` is the time that one kick stands for, and `partners` how many share a step.

    `sampled.terms` are the pair terms of the interaction. `key` is what sets `strength`.
    """

    state: SwarmState
    sampled: Interaction
    strength: float
    key: str
    partners: float
    near: Neighbourhoods | None = None
    influence_samples: int = 0

    def __call__(self) -> Iterator[NoticeText]:
        state, rng = self.state, np.random.default_rng(int(self.state.streams.uses))
        if not state.time:
            return
        agents = rng.integers(state.count, size=_PAIRS)
        if self.near:
            self._groups = self.near.group(state.position)
            self._tree = build(state.position, self.near.choose(self._groups, rng))
        first, second = (self._meet(agents, rng) for _ in range(2))
        rate, square = first[pairs.RATE], first[pairs.SQUARE]
        push, other = (found[pairs.PUSH : pairs.PUSH + 3] for found in (first, second))
        work = float(np.mean(np.sqrt((push**2).sum(axis=0) * square)))
        speed = float(
            np.linalg.norm(first[pairs.OTHER :][:3] - first[pairs.OWN :][:3], axis=0).mean()
        )
        # One kick has a single pair's rate, and a mean over partners has their mean rate.
        typical = rate @ rate / (rate.sum() or 1) if self.partners == 1 else rate.mean()
        relative = bool(state.model.motsch_tadmor)
        rates = {
            "alignment": typical + relative,
            "the pair forces": math.sqrt(work / (square.mean() or 1)),
            **self._own_rates(speed),
        }
        name = max(rates, key=lambda name: rates[name])
        if rates[name] * self.strength > _COARSE:
            yield NoticeText(
                "coarse_step",
                f"the step is coarse for {name}, so the result may be off by over a tenth; "
                f"lower {self.key} to {0.05 / rates[name]:.2g} or less",
            )
        heating = self.strength / self.partners * ((push - other) ** 2).sum(axis=0).mean() / 2
        cooling = (
            rate.mean() + relative + (state.model.propulsion.a if state.model.propulsion else 0)
        )
        heat = heating * min(float(state.time), 0.5 / cooling if cooling else math.inf)
        if heat > _HOT * (energy := max(work, speed**2 / 2 - heat)):
            remedy = f"lower {self.key}" if self.partners == 1 else "raise solver.partners"
            yield NoticeText(
                "heating",
                f"sampled kicks heat the swarm by about {heat / energy:.0%} of its own energy; "
                f"{remedy}, or soften the force at short range",
            )
        if self.near and self.near.sampled:
            yield from self._check_balls(self.near, agents[:_PROBES])
        if self.near and self.influence_samples and relative:
            yield from self._check_influence(agents[:_PROBES], rng)

    def _meet(self, agents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The rows of a block for these agents and one random partner each, as they are seen."""
        state = self.state
        if self.near:
            chosen, places = np.unique(agents, return_inverse=True)
            drawn, key = np.empty(len(chosen), np.int32), int(rng.integers(2**62))
            tree = self._tree
            # The draw leaves out an agent by its row, so the tree names the chosen by theirs.
            rows = np.searchsorted(chosen, tree.agents).clip(max=len(chosen) - 1)
            names = np.where(chosen[rows] == tree.agents, rows, len(chosen) + tree.agents)
            points = state.phase[chosen][:, : state.domain.ndim]
            draw_neighbours(points, tree._replace(agents=names), self.near.k, key, drawn)
            inside = drawn < len(chosen)
            partners = np.where(inside, chosen[drawn * inside], drawn - len(chosen))[places]
        else:
            partners = (agents + rng.integers(1, state.count, size=len(agents))) % state.count
        own, label = state.phase[agents], state.label[agents] if len(state.label) else 0.0
        found = pairs.evaluate_all(self.sampled.terms, own, state.phase[partners], label)
        found[[pairs.RATE, *range(pairs.PUSH, pairs.PUSH + 3)]] *= found[pairs.SIGHT]
        return found

    def _own_rates(self, relative_speed: float) -> dict[str, float]:
        """The other rates, weighted so that `_COARSE` bounds each. Some are solved exactly."""
        state, model, rates = self.state, self.state.model, {}
        lengths = [
            h.scale / h.gamma for h in (model.cucker_smale, model.motsch_tadmor) if h and h.gamma
        ]
        if model.morse:
            lengths += [model.morse.attraction_length, model.morse.repulsion_length]
        if model.zones and model.zones.radii:
            lengths += [radius for radius in model.zones.radii if radius]
        if lengths and not model.frozen:
            rates["the range of the forces"] = _COARSE * relative_speed / min(lengths)
        if model.propulsion:
            rates["the propulsion"] = model.propulsion.a / 4
        if roost := model.roost:
            rows = slice(None, None, 1 + state.count // _PROBES)
            distance = np.linalg.norm(state.position[rows] - roost.centre, axis=1) / roost.radius
            turning = np.linalg.norm(state.velocity[rows], axis=1) * distance**3
            rates["the roost"] = roost.strength / roost.radius * turning.mean()
        switching = model.leaders and model.leaders.switching
        if switching and not isinstance(switching, TargetRates):  # There, at once is meaningful.
            rates["the switching of labels"] = switching.fastest[1]
        return rates

    def _check_balls(self, near: Neighbourhoods, agents: np.ndarray) -> Iterator[NoticeText]:
        """Compare some agents' balls in a few subsamples with their true ones."""
        x, rng = self.state.position, np.random.default_rng(0)
        whole = spatial.KDTree(x, balanced_tree=False, compact_nodes=False)

        def holds_a_ball(radii: np.ndarray | float) -> np.ndarray:
            return whole.query_ball_point(x[agents], radii, return_length=True) > near.true_k

        astray = np.zeros(len(agents), bool)
        for _ in range(4):
            members = near.choose(self._groups, rng)
            found = spatial.KDTree(x[members]).query(x[agents], [near.k, near.k + 1])[0]
            reach = np.where(np.isin(agents, members), found[:, 1], found[:, 0])
            astray |= holds_a_ball(reach / 8)
        astray &= ~holds_a_ball(0.0)
        if astray.mean() > _ASTRAY:
            yield NoticeText(
                "coarse_subsample",
                f"for about {astray.mean():.0%} of the agents the subsample reaches far beyond "
                "their true neighbours; raise solver.subsample",
            )

    def _check_influence(
        self, agents: np.ndarray, rng: np.random.Generator
    ) -> Iterator[NoticeText]:
        """The sampled H̄ is biased by its relative variance."""
        influence = np.array([self._meet(agents, rng)[pairs.INFLUENCE] for _ in range(64)])
        variance = influence.var(axis=0) / (influence.mean(axis=0) ** 2 + 1e-300)
        if (bias := np.quantile(variance, 1 - _ASTRAY) / self.influence_samples) > _HOT:
            yield NoticeText(
                "biased_influence",
                f"Motsch–Tadmor's mean influence is biased by about {bias:.0%} for some "
                "agents; raise solver.influence_samples, or use topological_direct",
            )
