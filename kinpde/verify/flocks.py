"""The stochastic Vicsek particles."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kinpde.coefficients import vicsek
from kinpde.core.splitting import Operator
from kinpde.errors import Notice
from kinpde.particles.flocks.state import Flock
from kinpde.runs.simulation import Simulation
from kinpde.verify.checks import SIGMAS, Measurement, check, order, small, study
from kinpde.verify.harness import build, observe, relative_l1, solve

ISOTROPIC = {"kind": "formula", "angle": 0, "concentration": 0}
DISK = {"shape": "disk", "centre": [2.0, 2.0], "radius": 1.9, "keep": "inside"}
_UNEVEN = ISOTROPIC | {"density": "exp(2*cos(pi*(x - 3)/2))", "angle": 0.5, "concentration": 4}
_WAVE = "(1 + 0.4*sin(pi*x/2))"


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


def simulation(
    model: dict[str, Any],
    boundary: list[Any],
    count: int,
    *,
    cells: int = 4,
    initial: dict[str, Any] = ISOTROPIC,
    walls: list[dict[str, Any]] | None = None,
    recipe: str = "particles",
    solver: dict[str, Any] | None = None,
    operators: Sequence[Operator] = (),
) -> Simulation:
    """Agents in a box of side 4, with one entry of `boundary` for each axis."""
    axes = len(boundary)
    domain = box([4.0] * axes)["domain"] | {"cells": [cells] * axes, "boundary": boundary}
    radius = {} if model.get("name") == "swarm" else {"radius": 0.2}
    case = {
        "model": {"name": "vicsek"} | radius | model,
        "domain": domain | ({"walls": walls} if walls else {}),
        "initial": initial,
        "time": {"end": 100.0},
    }
    changes = {f"solver.{key}": value for key, value in (solver or {}).items()}
    return Simulation(case, recipe, changes | {"solver.particles": count}, operators=operators)


def _moments(sim: Simulation, end: float) -> np.ndarray:
    """∫ f cos(kπx/4) (1, ω) for k = 0, 1, 2 at the time `end`, per area of the box."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # The steps are coarse on purpose.
        sim.run(until=end)
    state = sim.state
    waves = np.cos(np.outer(range(3), state.position[:, 0]) * math.pi / 4)
    weights = np.c_[np.ones(state.count), state.velocity]
    return waves @ weights * state.weight / math.prod(state.domain.sides)


def noiseless_errors(
    model: dict[str, Any],
    boundary: list[Any],
    walls: list[dict[str, Any]] | None,
    count: int,
    steps: Sequence[float],
) -> list[float]:
    """How far the moments lie from those of the same agents at a far shorter step.

    Each reflection errs by an amount of order Δt whose mean is zero. So the 2ⁿ agents stand at
    Sobol's points, over which it averages out sooner than over random ones.
    """
    from scipy.stats import qmc

    model = {"rate": 0, "sigma": 0} | model
    x, angle, y = np.arcsin(2 * qmc.Sobol(3, seed=0).random(count).T - 1) / (math.pi / 2)
    angle = 0.5 + 1.5 * angle
    found = []
    for dt in (*steps, min(steps) / 4):
        sim = simulation(model, boundary, count, walls=walls, solver={"dt": dt})
        state = sim.state
        state.position[:, 0] = 2.5 + 1.2 * x
        state.position[:, 1] = 2.0 + 0.6 * y
        heading = np.c_[np.cos(angle), np.sin(angle), y][:, : state.dimensions]
        state.velocity[:] = heading / np.linalg.norm(heading, axis=1, keepdims=True)
        found.append(_moments(sim, 2.0))
    return [float(np.linalg.norm(moments - found[-1])) for moments in found[:-1]]


@study
def law_order() -> Iterator[Measurement]:
    steps = [0.25, 0.125]
    slope = {"kind": "formula", "value": "x/2"}
    problems: dict[str, tuple[dict[str, Any], list[Any], Any]] = {
        "spin and a varying speed": ({"spin": 2, "speed": _WAVE}, ["periodic"], None),
        "spin at mirrors": ({"spin": 2}, ["reflect"], None),
        "spin in a round arena": ({"spin": 2, "speed": _WAVE}, ["reflect", "reflect"], [DISK]),
        "a potential at mirrors": ({"spin": 2, "potential": slope}, ["reflect"], None),
        "a varying speed on the sphere": ({"speed": _WAVE, "components": 3}, ["reflect"], None),
    }
    for name, (model, boundary, walls) in problems.items():
        errors = noiseless_errors(model, boundary, walls, 2**20, steps)
        yield order(name, "dt", steps, errors, 2.0, 0.3)


@study
def law_order_with_chance() -> Iterator[Measurement]:
    """Sampling noise hides the error of short steps, so these are very long."""
    steps = [1.0, 0.5]
    door = {"kind": "inflow", "density": 1, "angle": 0.5}
    problems: dict[str, tuple[dict[str, Any], list[Any]]] = {
        "spin at diffuse sides": ({"spin": 2, "sigma": 0.05}, ["diffuse"]),
        "tumbling at mirrors": ({"spin": 1, "sigma": 0, "tumble": 1}, ["reflect"]),
        "a varying σ": ({"sigma": "1 + sin(pi*x/2)"}, ["reflect"]),
        "a varying σ on the sphere": (
            {"sigma": "0.5 + sin(pi*x/2)/2", "components": 3},
            ["reflect"],
        ),
        "spin at an inflow": ({"spin": 2, "sigma": 0.2}, [[door, "absorb"]]),
    }
    for name, (model, boundary) in problems.items():
        found = []
        for dt in (*steps, min(steps) / 5):
            sim = simulation(
                {"rate": 0} | model, boundary, 2_000_000, initial=_UNEVEN, solver={"dt": dt}
            )
            found.append(_moments(sim, 2.0))
        errors = [float(np.linalg.norm(moments - found[-1])) for moments in found[:-1]]
        yield order(name, "dt", steps, errors, 2.0, 0.5)
