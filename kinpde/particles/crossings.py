"""How often each agent has gone round each periodic axis."""

import math

import numpy as np

from kinpde.core.state import Variable
from kinpde.particles.state import ParticleState


class Crossings:
    """Follows the agents by their nearest images, often enough that none can go half way round.

    That costs far less than counting in every step. After a step that was too long to follow,
    the count starts anew, and one frame has NaN.
    """

    def __init__(self, state: ParticleState) -> None:
        domain = state.domain
        self._state, self._followed = state, np.empty((0, domain.ndim))
        self._periods = domain.periods
        self._travel = np.array([0.0, 0.0])  # since the last look, and whether track was lost
        self._split: tuple[slice, ...] = ()
        self._count = 0  # of rows, over all ranks
        self.counted()
        self._followed[...] = np.nan  # A checkpoint that lacks them starts from its own places.
        self._travel[0] = -1

    def before_step(self, distance: float) -> None:
        """No agent is about to travel further than `distance`."""
        if self._travel[0] < 0 or self._travel[0] + distance > self._periods.min() / 4:
            self.look()
        self._travel[0] += distance

    def look(self) -> np.ndarray:
        """Catch up with the agents, and return their counts."""
        state = self._state
        rows = state.by_identity(state.position[:, : state.domain.ndim])
        x = rows.values
        self.resize(state.stored_rows)
        turns = np.rint(np.nan_to_num(self._followed - x) / self._periods)
        self._followed[...] = x + turns * np.where(np.isfinite(self._periods), self._periods, 0)
        self._travel[:] = 0, self._travel[1] or self._travel[0] >= self._periods.min() / 2
        return np.where(np.isnan(x), np.nan, turns)

    def resize(self, count: int) -> None:
        """Agents that enter get new rows, which moves the ranks' shares."""
        if count != self._count:
            ranks, first = self._state.ranks, self._split[0].start if self._split else 0
            names = first + np.arange(len(self._followed))
            self._followed = ranks.in_order(
                names[names < count], self._followed[names < count], count
            )
            self._count, self._split = count, (ranks.share(count),) * (ranks.size > 1)

    def counted(self) -> Variable:
        """(particle, component): add so many sides to a position to unwrap it."""
        turns, extra = self.look(), self._state.position.shape[1] - len(self._periods)
        turns[:, np.isfinite(self._periods)] *= math.nan if self._travel[1] else 1
        self._travel[1] = 0
        turns = np.pad(turns, [(0, 0), (0, extra)]).astype(np.float32) + 0.0  # never −0.0
        return Variable(("particle", "component"), turns, self._split)

    def snapshot(self) -> dict[str, Variable]:
        """What a checkpoint needs."""
        return {
            "followed": Variable(("particle", "component"), self._followed, self._split),
            "travel": Variable(("entry",), self._travel),
        }
