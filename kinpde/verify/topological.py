"""Topological interaction and label switching."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import distance

from kinpde.particles.neighbours.kdtree import build as build_tree
from kinpde.particles.neighbours.kdtree import nearest, new_search
from kinpde.particles.swarms.twin import brute_force
from kinpde.verify.checks import SIGMAS, Measurement, check, order, small, study
from kinpde.verify.harness import solve


def awkward_points(count: int, seed: int) -> dict[str, np.ndarray]:
    """Point sets that trouble a neighbour search, as views with the layout of a swarm's."""
    rng = np.random.default_rng(seed)
    clumps = rng.normal(size=(count, 3)) * 10.0 ** rng.integers(-3, 1, (count, 1))
    sets = {
        "clustered": clumps + 50 * rng.integers(3, size=(count, 1)),
        "collinear": np.outer(rng.permutation(count), [1.0, 2.0]),
        "coincident": rng.integers(3, size=(count, 2)).astype(float),
    }
    return {name: np.hstack([x, x])[:, : x.shape[1]] for name, x in sets.items()}


@check
def neighbours() -> Iterator[Measurement]:
    for name, x in awkward_points(300, 1).items():
        everyone = np.arange(len(x))
        tree = build_tree(x, everyone)
        search = new_search(tree)
        wrong = sum(
            set(nearest(tree, x[i], i, k, search)) != set(brute_force(x, everyone, i, k))
            for k in (1, 7, 120)
            for i in range(len(x))
        )
        yield small(f"{name} points: sets that differ from brute force", np.array(wrong), 0)


@check
def exact_solution() -> Iterator[Measurement]:
    for mass in (0.01, 0.35, 0.75):
        # The errors are about ε and 3ε; a clock that ran ρ* times slower would be far off.
        sizes = {"model.epsilon": 0.005, "solver.particles": 3000, "solver.subsample": 1500}
        for solver, own in (
            ("topological_direct", {"model.epsilon": 0.02}),
            ("topological_nanbu", sizes),
        ):
            found = solve(
                "topological_validation", solver, 3.0, {"model.topological_mass": mass, **own}
            )
            yield small(f"{solver} at ρ* = {mass}: distance", found["exact_error"], 0.04)


@check
def leader_fraction() -> Iterator[Measurement]:
    up, down, end, count = 0.3, 0.6, 1.5, 40_000
    rates = {"to_leader": up, "to_follower": down}
    changes = {
        "model.leaders.switching": rates,
        "solver.particles": count,
        "model.topological_mass": None,
    }
    found = float(solve("leaders_free", "nanbu", end, changes)["leader_fraction"])
    exact = up / (up + down) * -math.expm1(-(up + down) * end)
    yield Measurement(
        "with constant rates", found, exact, SIGMAS * math.sqrt(exact * (1 - exact) / count)
    )


@check
def gaussian_densities() -> Iterator[Measurement]:
    """Followers in 20 places switch in one step as the summed concentration of leaders says."""
    rng, each = np.random.default_rng(2), 4000
    places, leaders = rng.uniform(-2, 2, (20, 2)), rng.normal(size=(4000, 2))
    x, label = np.r_[np.repeat(places, each, axis=0), leaders], np.repeat([0, 1], [20 * each, 4000])
    rates = {"kind": "density", "to_leader": 90, "to_follower": 0, "width": 1.5}
    changes = {"model.leaders.switching": rates, "model.topological_mass": None}
    start = {"position": x, "velocity": 0 * x, "label": label}
    found = solve("leaders_free", "nanbu", 0.01, changes, lambda *_: start)["label"][:-4000]
    exact = 0.9 * (
        1 - np.exp(-distance.cdist(places, leaders, "sqeuclidean") / 1.5**2).mean(axis=1)
    )
    errors = (found.reshape(20, -1).mean(axis=1) - exact) / np.sqrt(exact * (1 - exact) / each)
    yield small("switches against the summed concentration, in standard errors", errors, SIGMAS)


@study
def convergence() -> Iterator[Measurement]:
    # With smaller balls the error reaches the sampling error before it shows its order.
    epsilons, sizes = (
        [0.06, 0.03, 0.015, 0.0075],
        {"solver.particles": 20_000, "solver.subsample": 10_000},
    )
    changes = ({"model.topological_mass": 0.75, "model.epsilon": e, **sizes} for e in epsilons)
    errors = [
        float(solve("topological_validation", "topological_nanbu", 3.0, c)["exact_error"])
        for c in changes
    ]
    yield order("distance from the exact velocities at ρ* = 0.75", "ε", epsilons, errors, 1, 0.3)
