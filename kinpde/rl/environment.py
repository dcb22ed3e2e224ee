"""The environment."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kinpde.case.plan import Source, load_case
from kinpde.coefficients.vicsek_gci import require_positive
from kinpde.errors import InputError, refuse
from kinpde.models.discrete import DiscreteVicsek
from kinpde.particles.flocks.discrete import DiscreteStep, LedFlock
from kinpde.runs.simulation import Simulation

try:
    import gymnasium
except ImportError:
    raise ImportError("kinpde.rl needs Gymnasium: install kinpde with the extra 'rl'") from None


class LeaderEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Steer the leaders so that the swarm orders quickly.

    The action (leader,) in [−1, 1] turns each leader by that share of `max_turn`, on top of the
    model's own rule; zero is that rule. The observation (leader, 4) is the mean direction of the
    swarm and then of the leaders, each as (ahead, to the left) of that leader. The reward is the
    polarisation after the step. An episode is cut off after `steps`.
    """

    def __init__(
        self,
        case: Source = "leader_follower",
        set: Mapping[str, Any] | None = None,
        steps: int = 60,
        max_turn: float = math.pi / 2,
    ) -> None:
        require_positive(steps=steps, max_turn=max_turn)
        (self._run,) = load_case(case).runs("discrete", set)
        assert isinstance(self._run.problem.model, DiscreteVicsek)
        if not (leaders := self._run.problem.model.leaders.count):
            raise refuse("model.leaders.count", 0, "there must be leaders to steer")
        self._steps, self._max_turn = steps, max_turn
        self.action_space = gymnasium.spaces.Box(-1, 1, (leaders,), np.float32)
        self.observation_space = gymnasium.spaces.Box(-1, 1, (leaders, 4), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start the run that the case gives with this seed."""
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**62)) if seed is None else seed
        # The episode has its own length, and goes on whether or not the swarm has ordered.
        changes = {"seed": seed, "model.stop": None, "time": None}
        self._simulation = Simulation(self._run.table(), None, changes)
        return self._observe()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """One step of the model. `info` holds `polarisation` and, once known, `time_to_order`."""
        action = np.asarray(action, dtype=float)
        if action.shape != self.action_space.shape or not np.isfinite(action).all():
            raise InputError(f"the action must be {self.action_space.shape} finite numbers")
        operator = self._simulation._solver.operator(DiscreteStep)
        operator.steering = self._max_turn * np.clip(action, -1, 1)
        self._simulation.step()
        observation, info = self._observe()
        return observation, info["polarisation"], False, self._simulation.steps >= self._steps, info

    def _observe(self) -> tuple[np.ndarray, dict[str, Any]]:
        flock = self._simulation._solver.state
        assert isinstance(flock, LedFlock)
        headings = flock.velocity[:, 0] + 1j * flock.velocity[:, 1]
        leaders = headings[flock.slots()[flock.followers :]]
        seen = np.outer(leaders.conj(), [headings.mean(), leaders.mean()]).view(float)
        info = {"polarisation": flock.polarisation()}
        if math.isfinite(flock.record["time_to_order"]):
            info["time_to_order"] = float(flock.record["time_to_order"])
        return np.clip(seen, -1, 1).astype(np.float32), info
