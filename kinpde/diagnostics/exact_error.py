"""A swarm's distance from the exact solution, where it has one."""

import math

import numpy as np
from scipy import integrate

from kinpde.domain.box import Domain
from kinpde.models.swarm import Swarm


def has_exact_solution(model: Swarm, domain: Domain) -> bool:
    """Whether `distance_from_exact` applies."""
    fixed_partners = model.frozen or not model.topological_mass
    on_a_line = domain.boundary in (["unbounded"], ["periodic"])
    return on_a_line and model.is_plain_alignment and fixed_partners


def distance_from_exact(
    model: Swarm, position: np.ndarray, initial: np.ndarray, velocity: np.ndarray, time: float
) -> float:
    """The Wasserstein-2 distance of the velocities from the exact ones, over the latter's spread.

    The exact velocities solve dv_i/dt = rate (v̄_i − v_i) from the same sample. v̄_i is the mean
    over all agents (Albi and Pareschi, §5.1) or the nearest ones (Albi and Ferrarese, (4.12)).
    """
    exact, time = initial[:, 0], model.pair_rate * time
    if not model.topological_mass:
        exact = exact.mean() + math.exp(-time) * (exact - exact.mean())
    elif time:
        order = np.argsort(position[:, 0], kind="stable")
        x, size = position[order, 0], len(order)
        members = max(1, round(model.topological_mass * size))
        count = min(members, size - 1)
        # On a line, an agent and its nearest neighbours are consecutive.
        first = np.searchsorted((x[: size - count - 1] + x[count + 1 :]) / 2, x)

        def acceleration(_: float, v: np.ndarray) -> np.ndarray:
            running = np.r_[0.0, np.cumsum(v)]
            return (running[first + count + 1] - running[first] - (count + 1) * v) / members

        solution = integrate.solve_ivp(acceleration, (0, time), exact[order], rtol=1e-7, atol=1e-10)
        exact = solution.y[:, -1]
    error = np.sort(velocity[:, 0]) - np.sort(exact)
    return float(np.sqrt(np.mean(error**2)) / (exact.std() or 1.0))
