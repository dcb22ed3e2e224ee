"""The topological ball: each agent's k nearest, among all agents or in a subsample."""

import math

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import kernel
from kinpde.particles.kdtree import (
    Tree,
    build,
    nearest,
    new_search,
)
from kinpde.particles.neighbour_draw import draw_neighbours
from kinpde.particles.swarm import SwarmState
from kinpde.splitting import Operator


class Neighbourhoods(Operator):
    """Builds, each step, the tree over a fresh subsample; k = ρ* times its size."""

    tree: Tree
    position: np.ndarray  # what the tree was built from

    def __init__(self, count: int, topological_mass: float, subsample: int) -> None:
        self._size = subsample
        self.k = min(max(1, round(topological_mass * self._size)), count - 1)

    def advance(self, state: SwarmState, dt: float) -> None:
        if self._size == state.count:
            chosen = np.arange(state.count)
        else:
            chosen = state.streams.generator().choice(state.count, self._size, False, shuffle=False)
        self.position = state.position
        if not math.isfinite(8 * np.einsum("ij,ij", state.position, state.position)):
            # Searches in a swarm that has diverged must still end; the run's own check stops it.
            self.position = np.clip(np.nan_to_num(state.phase), -1e100, 1e100)[
                :, : state.domain.ndim
            ]
        self.tree = build(self.position, chosen)

    def draw(self, state: SwarmState, partners: np.ndarray) -> None:
        """Give each agent a partner that is uniform over its k nearest in the tree."""
        draw_neighbours(self.position, self.tree, self.k, state.streams.key(), partners)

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
