"""A small policy search for steering, by the cross-entropy method."""

import math
from collections.abc import Iterable

import numpy as np

from kinpde.rl.environment import LeaderEnv

FIXED_RULE = np.zeros(2)
_FIRST_TRAINING_SEED = 10**6  # Judging uses seeds below this, so they are fresh.


def steer(gains: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Turn in proportion to the angles to the swarm's and to the leaders' mean direction."""
    angles = np.arctan2(observation[:, 1::2], observation[:, ::2])
    return np.clip(angles @ gains / (math.pi / 2), -1, 1)


def returns(environment: LeaderEnv, gains: np.ndarray, seeds: Iterable[int]) -> np.ndarray:
    """Each episode's mean polarisation."""
    means = []
    for seed in seeds:
        observation, rewards, over = environment.reset(seed=seed)[0], [], False
        while not over:
            observation, reward, _, over, _ = environment.step(steer(gains, observation))
            rewards.append(reward)
        means.append(np.mean(rewards))
    return np.array(means)


def search(
    environment: LeaderEnv, generations: int, population: int, episodes: int, seed: int
) -> np.ndarray:
    """The gains found. A generation's candidates all meet the same swarms, which cuts the noise."""
    rng, mean, spread = np.random.default_rng(seed), FIXED_RULE, np.full(2, 0.5)
    for _ in range(generations):
        seeds = rng.integers(_FIRST_TRAINING_SEED, 2**40, episodes).tolist()
        candidates = rng.normal(mean, spread, (population, 2))
        scores = [returns(environment, gains, seeds).mean() for gains in candidates]
        best = candidates[np.argsort(scores)[-max(1, population // 4) :]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.05
    return mean
