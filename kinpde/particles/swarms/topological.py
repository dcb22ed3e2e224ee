"""The topological ball: each agent's k nearest, among all agents or in a subsample."""

import math

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import kernel
from kinpde.core.splitting import Operator
from kinpde.particles.neighbours.draw import draw_neighbours, groups_for
from kinpde.particles.neighbours.groups import Groups
from kinpde.particles.neighbours.kdtree import (
    Tree,
    build,
    nearest,
    new_search,
)
from kinpde.particles.swarms.state import SwarmState


class Neighbourhoods(Operator):
    """Builds, each step, the tree over a fresh subsample; k = ρ* times its size.

    The model's mean is over M = ρ* N agents. `others` is below 1 only if that is everyone.
    """

    tree: Tree
    position: np.ndarray  # what the tree was built from

    def __init__(self, count: int, topological_mass: float, subsample: int) -> None:
        self._size, self.sampled = subsample, subsample < count
        members = max(1, round(topological_mass * count))
        self.true_k = min(members, count - 1)
        self.k = min(max(1, round(topological_mass * subsample)), count - 1)
        self.others = self.true_k / members

    def group(self, position: np.ndarray) -> Groups:
        """The order that `choose` follows, and the groups in which agents draw."""
        return groups_for(position, self.true_k, max(1, self.true_k // 2) * self.sampled)

    def choose(self, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        """A subsample that is evenly spaced along the groups' order, from a random start.

        Every agent has the same chance, and a group that lies apart gets its share to within one.
        Independent draws would sometimes miss part of it, and its balls would reach across the gap.
        """
        count = len(groups.order)
        places = (np.arange(self._size) * count + rng.integers(count)) // self._size
        return groups.order[places]

    def advance(self, state: SwarmState, dt: float) -> None:
        self.position = state.position
        if not math.isfinite(8 * np.einsum("ij,ij", state.position, state.position)):
            # Searches in a swarm that has diverged must still end; the run's own check stops it.
            self.position = np.clip(np.nan_to_num(state.phase), -1e100, 1e100)[
                :, : state.domain.ndim
            ]
        self._groups = self.group(self.position) if self.sampled else None
        chosen = (
            np.arange(state.count)
            if not self._groups
            else self.choose(self._groups, state.streams.generator())
        )
        self.tree = build(self.position, chosen)

    def draw(self, state: SwarmState, partners: np.ndarray) -> None:
        """Give each agent a partner that is uniform over its k nearest in the tree."""
        key = state.streams.key()
        draw_neighbours(self.position, self.tree, self.k, key, partners, self._groups, state.team)

    def means(self, state: SwarmState, agents: np.ndarray) -> np.ndarray:
        """The mean position and velocity of some agents' neighbours: (2, agent, component)."""
        means = np.zeros((2, len(agents), state.position.shape[1]))
        arguments = self.position, state.velocity, self.tree, self.k, agents, means
        threads.share(_means, len(agents), len(agents) * (600.0 + 40 * self.k), *arguments)
        return means


@kernel
def _means(
    start: int,
    stop: int,
    x: np.ndarray,
    v: np.ndarray,
    tree: Tree,
    k: int,
    agents: np.ndarray,
    means: np.ndarray,
) -> None:
    search = new_search(tree)
    for n in range(start, stop):
        neighbours = nearest(tree, x[agents[n]], agents[n], k, search)
        for j in neighbours:
            for axis in range(x.shape[1]):
                means[0, n, axis] += x[j, axis] / len(neighbours)
                means[1, n, axis] += v[j, axis] / len(neighbours)
