"""Topological interaction and label switching."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import distance

from kinpde.particles.neighbours.kdtree import build as build_tree
from kinpde.particles.neighbours.kdtree import nearest, new_search
from kinpde.particles.neighbours.smoothing import gaussian_mean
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
    rng = np.random.default_rng(2)
    for dimensions in (1, 2, 3):
        # So many pairs that binning is the cheaper way; a few places need a grid of their own.
        places, errors = rng.uniform(-1, 1, (1500, dimensions)), []
        places[:3] += 1e4
        for points in (rng.normal(size=(4000, dimensions)), np.full((4000, dimensions), 0.123)):
            exact = np.exp(-distance.cdist(places, points, "sqeuclidean") / 0.8**2).mean(axis=1)
            errors.append(gaussian_mean(places, points, 0.8) - exact)
        yield small(f"binned against summed in {dimensions}D", np.array(errors), 0.005 * dimensions)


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
