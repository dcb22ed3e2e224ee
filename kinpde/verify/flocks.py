"""The stochastic Vicsek particles."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.coefficients import vicsek
from kinpde.particles.flocks.state import Flock
from kinpde.verify.checks import SIGMAS, Measurement, check, order, small, study
from kinpde.verify.harness import build, observe, relative_l1, solve


def box(sides: list[float], kind: str = "periodic") -> dict[str, Any]:
    """The setting for a box of one output cell."""
    count = len(sides)
    return {
        "domain": {
            "lower": [0.0] * count,
            "upper": sides,
            "cells": [1] * count,
            "boundary": [kind] * count,
        }
    }


@check
def cell_lists() -> Iterator[Measurement]:
    for sides in ([9.0, 7.0], [2.3, 2.9], [5.0, 2.3, 3.5]):
        for kind in ("periodic", "reflect"):
            flock = build(
                "vicsek_box", "particles", box(sides, kind) | {"solver.particles": 700}
            ).state
            assert isinstance(flock, Flock)
            flock.sum_neighbours()
            offsets = flock.position[:, None] - flock.position
            offsets -= (kind == "periodic") * np.rint(offsets / sides) * sides
            expected = ((offsets**2).sum(axis=2) < 1) @ flock.velocity
            error = flock.sums[:, : flock.count].T - expected
            yield small(f"against brute force, {kind} box of {sides} radii", error, 1e-11)


@check
def free_diffusion() -> Iterator[Measurement]:
    count, sigma, end = 100_000, 0.5, 1.0
    for dimensions in (2, 3):
        changes = {
            "model.radius": 1e-6,
            "model.sigma": sigma,
            "solver.dt": 0.25,
            "solver.particles": count,
        }
        built = build("vicsek_box", "particles", box([10.0] * dimensions) | changes)
        before = observe(built)["velocity"]
        built.advance(end)
        products = (before * observe(built)["velocity"]).sum(axis=1)
        exact, error = math.exp(-(dimensions - 1) * sigma * end), products.std() / math.sqrt(count)
        yield Measurement(
            f"autocorrelation in {dimensions}D", products.mean(), exact, SIGMAS * error
        )


@check
def polarisation() -> Iterator[Measurement]:
    count, sigma = 4000, 0.2
    for dimensions, exact in ((2, vicsek(sigma).c1), (3, 1 / math.tanh(1 / sigma) - sigma)):
        changes = {"solver.particles": count, "initial.angle": 0.3}
        built = build("vicsek_box", "particles", box([2.0] * dimensions) | changes)
        velocities = []
        for _ in range(5):  # Three time units apart, the samples are independent.
            built.advance(3.0)
            velocities.append(observe(built)["velocity"])
        along = np.concatenate(
            [v @ v.mean(axis=0) / np.linalg.norm(v.mean(axis=0)) for v in velocities]
        )
        tolerance = SIGMAS * along.std() / math.sqrt(len(along))
        yield Measurement(f"dense swarm in {dimensions}D", along.mean(), exact, tolerance)


def shock_errors(case: str, counts: list[int], cells: int = 20) -> list[float]:
    """The particles' distance at t = 3 from the non-local kinetic solution, at ε = 0.5.

    The streams collide, so that aligned agents pile up where free ones would pass each other.
    """
    streams = {"left": {"density": 1.0, "angle": 1.0}, "right": {"density": 1.0, "angle": 2.1}}
    changes: dict[str, Any] = {"model.epsilon": 0.5, "model.radius": 0.2, "initial": streams}
    kinetic = solve(
        case, "kinetic", 3.0, changes | {"solver.nonlocal": True, "domain.cells": [200]}
    )
    reference = kinetic["density"].reshape(cells, -1).mean(axis=1)
    changes |= {"domain.cells": [cells], "solver.strip_width": 0.4}
    runs = (
        solve(case, "particles", 3.0, changes | {"solver.particles": count}) for count in counts
    )
    return [relative_l1(run["density"], reference) for run in runs]


@check
def shock() -> Iterator[Measurement]:
    count = 50_000  # Independent particles would be √(cells/count) away, and free ones 0.17.
    yield small(
        "L¹ from the kinetic solution",
        shock_errors("riemann_shock", [count])[0],
        2 * math.sqrt(20 / count),
    )


@study
def convergence() -> Iterator[Measurement]:
    counts = [1000, 4000, 16_000, 64_000, 256_000]
    errors = shock_errors("riemann_shock", counts, 50)
    yield order("distance from the kinetic shock", "particles", counts, errors, -0.5, 0.12)
