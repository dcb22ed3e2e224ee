"""Each term of a swarm in each solver, against an exact result."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import integrate as ode
from scipy import optimize

from kinpde.verify.checks import SIGMAS, Check, Measurement, check, small
from kinpde.verify.harness import build, observe, solve

SAMPLED = ("nanbu", "nanbu_symmetric", "bird", "mean_field_mc")
PARTICLES = ("direct", *SAMPLED, "topological_direct", "topological_nanbu")
EVERY_SOLVER = (*PARTICLES, "mean_field_grid")
# The acceleration of a group from its position and velocity and those of the other group.
Force = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def swarm(solver: str, model: dict[str, Any], groups: list[dict[str, Any]], count: int) -> dict:
    """A case in a box of side 4. The topological solvers' ball holds everyone."""
    axes = len(groups[0]["position"]["mean"])
    own: dict[str, Any] = {"particles": count, "partners": 4, "n_velocity": 200, "max_speed": 2.0}
    if solver.startswith("topological"):
        model, own["subsample"] = {"topological_mass": 1.0, **model}, min(count, 100)
    return {
        "model": {"name": "swarm", **model},
        "domain": {
            "lower": [-2.0] * axes,
            "upper": [2.0] * axes,
            "cells": [100] + [1] * (axes - 1),
            "boundary": ["unbounded"] * axes,
        },
        "initial": {"kind": "mixture", "groups": groups},
        "time": {"end": 1.0},
        "solver": own,
    }


def group(x: list[float], v: list[float], spread: float, heat: float, **more: float) -> dict:
    """Gaussian clouds of positions and velocities."""
    clouds = {"position": (x, spread), "velocity": (v, heat)}
    return {k: {"shape": "gaussian", "mean": m, "spread": s} for k, (m, s) in clouds.items()} | more


def _two_groups(
    name: str, model: dict[str, Any], force: Force, solvers: tuple[str, ...] = EVERY_SOLVER
) -> Check:
    """Two tight groups of equal mass move as two bodies, and each feels half a pair's force."""
    axes, end = 2 if "roost" in model else 1, 0.2
    start = np.array([[-1.0, 0.5], [0.8, 0.0], [0.9, 0.7], [-0.4, 0.0]])[:, :axes]
    label = {"label": 1.0} if "leaders" in model else {}
    groups = [group(list(start[n]), list(start[n + 2]), 0.02, 0.02, **label) for n in (0, 1)]

    def rate(_: float, y: np.ndarray) -> np.ndarray:
        x, z, v, w = y.reshape(4, axes)
        return np.ravel([v, w, force(x, v, z, w), force(z, w, x, v)])

    def measure() -> Iterator[Measurement]:
        path = ode.solve_ivp(rate, (0, end), start.ravel(), rtol=1e-9, atol=1e-12).y
        exact = (path[:, -1] - path[:, 0])[[0, 2 * axes]]
        for solver in solvers:
            count = 100 if solver.endswith("direct") else 2000
            built = build(swarm(solver, model | {"epsilon": 0.005}, groups, count), solver)
            before = _left_group(observe(built))
            built.advance(end)
            found = (_left_group(observe(built)) - before) / np.where(exact, exact, 1)
            # Of N/2 agents' 40 partners each, half are in the other group; ε adds its bias.
            tolerance = 0.02 + SIGMAS / math.sqrt(1000 * 40)
            yield Measurement(f"{solver}: distance flown, over the exact", found[0], 1, tolerance)
            if exact[1]:
                yield Measurement(f"{solver}: change of velocity, likewise", found[1], 1, tolerance)

    measure.__name__ = name
    return check(measure)


def _left_group(frame: dict[str, np.ndarray]) -> np.ndarray:
    if "position" in frame:
        rows = slice(len(frame["position"]) // 2)
        return np.array([frame[name][rows, 0].mean() for name in ("position", "velocity")])
    density, x = frame["density"][:50], np.linspace(-1.98, -0.02, 50)
    return np.array([density @ x, frame["flux"][:50].sum()]) / density.sum()


def _length(offset: np.ndarray) -> float:
    return float(np.linalg.norm(offset))


def _kernel(offset: np.ndarray) -> float:
    return 1 / (1 + _length(offset) ** 2)


_MORSE = {"attraction": 0.0, "attraction_length": 2.0, "repulsion": 0.0, "repulsion_length": 1.5}
_two_groups("streaming", {}, lambda x, v, z, w: 0 * v)
_two_groups(
    "cucker_smale",
    {"cucker_smale": {"strength": 2.0, "gamma": 1.0}},
    lambda x, v, z, w: _kernel(z - x) * (w - v),
)
_two_groups(
    "motsch_tadmor",
    {"motsch_tadmor": {"gamma": 1.0}},
    lambda x, v, z, w: (w - v) * _kernel(z - x) / (1 + _kernel(z - x)),
)
_two_groups(
    "morse_attraction",
    {"morse": _MORSE | {"attraction": 4.0}},
    lambda x, v, z, w: np.sign(z - x) * math.exp(-_length(z - x) / 2),
)
_two_groups(
    "morse_repulsion",
    {"morse": _MORSE | {"repulsion": 3.0}},
    lambda x, v, z, w: np.sign(x - z) * math.exp(-_length(z - x) / 1.5),
)
_two_groups(
    "repulsion", {"zones": {"repulsion": 1.0, "core": 0.5}}, lambda x, v, z, w: 0.5 / (x - z)
)
_two_groups("alignment", {"zones": {"alignment": 0.6}}, lambda x, v, z, w: 0.3 * (w - v))
_two_groups("attraction", {"zones": {"attraction": 1.0}}, lambda x, v, z, w: 0.5 * (z - x))
_two_groups(
    "cone",
    {"zones": {"alignment": 1.0}, "cone": {"p1": 0.6, "p2": 0.0}},
    lambda x, v, z, w: 0.3 * (w - v),
)
_two_groups(
    "propulsion", {"propulsion": {"a": 1.0, "b": 0.5}}, lambda x, v, z, w: (1 - 0.5 * v @ v) * v
)
_two_groups(
    "roost",
    {"roost": {"centre": [0.0, 0.0], "radius": 1.0, "strength": 0.5}},
    lambda x, v, z, w: 0.5 * (x @ x) * (v * (v @ x) - (v @ v) * x),
    PARTICLES,
)
_two_groups(
    "leaders_propulsion",
    {"leaders": {"propulsion": 0.4, "speed_squared": 2.0}},
    lambda x, v, z, w: 0.4 * (2 - v @ v) * v,
    PARTICLES,
)
_two_groups(
    "leaders_source",
    {"leaders": {"sources": [[1.5]], "source_strength": 2.0, "source_radius": 2.0}},
    lambda x, v, z, w: 2 / (1 + np.exp(1.5 - x - 2)),
    PARTICLES,
)
_two_groups(
    "leaders_centre",
    {"leaders": {"centre_strength": 2.0, "centre_radius": 0.5}},
    lambda x, v, z, w: 2 * np.sign(z - x) / (1 + math.exp(0.5 - _length(z - x) / 2)),
    PARTICLES,
)


@check
def noise() -> Iterator[Measurement]:
    # With H = 1 the variance of velocity relaxes to σ at the rate 2.
    model, end = {"zones": {"alignment": 1.0}, "noise": 0.2, "frozen": True, "epsilon": 0.02}, 0.1
    for solver in EVERY_SOLVER:
        count, variances = 400 if solver.endswith("direct") else 40_000, []
        for seed in range(40_000 // count):
            case = swarm(solver, model, [group([0.0], [0.0], 0.3, 0.05)], count) | {"seed": seed}
            variances.append(float(solve(case, solver, end)["velocity_variance"]))
        exact = 0.2 + (0.05**2 - 0.2) * math.exp(-2 * end)
        tolerance = exact * (0.025 + SIGMAS * math.sqrt(2 / 40_000))  # with the bias of ε
        yield Measurement(f"{solver}: variance", float(np.mean(variances)), exact, tolerance)


@check
def switching() -> Iterator[Measurement]:
    rates, count = {"kind": "constant", "to_leader": 1.5, "to_follower": 3.0}, 40_000
    model = {"leaders": {"switching": rates}, "frozen": True, "epsilon": 0.025}
    for solver in PARTICLES:
        own = {"topological_mass": 0.05} if solver.startswith("topological") else {}
        case = swarm(solver, model | own, [group([0.0], [0.0], 0.3, 0.0)], count)
        exact = (1 - (1 - 4.5 * 0.025) ** 20) / 3  # the chain of 20 steps
        found = float(solve(case, solver, 0.5)["leader_fraction"])
        tolerance = SIGMAS * math.sqrt(exact * (1 - exact) / count)
        yield Measurement(f"{solver}: leader fraction", found, exact, tolerance)


@check
def one_normalisation() -> Iterator[Measurement]:
    """With four agents and constant alignment, deviations from the mean decay at the rate 1."""
    model = {"zones": {"alignment": 1.0}, "frozen": True, "epsilon": 2e-4}
    for solver in PARTICLES:
        case = swarm(solver, model, [group([0.0], [0.0], 0.3, 1.0)], 4)
        case["solver"]["partners"] = 2
        built = build(case, solver)
        before = float(observe(built)["velocity_variance"])
        built.advance(0.5)
        rate = math.log(before / float(observe(built)["velocity_variance"]))
        yield Measurement(f"{solver}: rate", rate, 1, SIGMAS / math.sqrt(2500))


@check
def semicircle_law() -> Iterator[Measurement]:
    """Repulsion 1/r and a spring come to rest in a semicircle of radius √2."""
    model = {"zones": {"repulsion": 1.0, "alignment": 1.0, "attraction": 1.0}}
    for solver in ("direct", *SAMPLED):
        case = swarm(
            solver, model, [group([0.0], [0.0], 1.0, 0.0)], 300 if solver == "direct" else 4000
        )
        found = solve(case, solver, 12.0)
        x = found["position"][:, 0] - found["position"].mean()
        # The kicks that are left warm the swarm by about ε, so its speed is about √ε.
        yield Measurement(f"{solver}: spread", float(x.std()), math.sqrt(0.5), 0.01)
        yield Measurement(f"{solver}: kurtosis", float(np.mean(x**4) / x.var() ** 2), 2, 0.05)
        yield small(f"{solver}: speed", found["speed"], 0.1)


@check
def rings() -> Iterator[Measurement]:
    """Equal agents on a ring keep it where Morse's pull is their centripetal force."""
    morse = {
        "attraction": 200.0,
        "attraction_length": 20.0,
        "repulsion": 100.0,
        "repulsion_length": 6.0,
    }
    for name, count in (("two-body orbit", 2), ("ring mill", 12)):
        sines = np.sin(np.pi * np.arange(1, count) / count)

        def excess(radius: float, sines: np.ndarray = sines) -> float:
            r = 2 * radius * sines
            return (10 * np.exp(-r / 20) - 100 / 6 * np.exp(-r / 6)) @ sines / (
                len(sines) + 1
            ) - 14 / radius

        radius = optimize.brentq(excess, 3, 12)
        turn = np.exp(2j * np.pi * np.arange(count) / count)
        x, v = (np.c_[z.real, z.imag] for z in (radius * turn, 14**0.5 * 1j * turn))
        changes = {"model.morse": morse, "model.epsilon": 1e-3}
        found = solve(
            "mill", "direct", 5.0, changes, lambda *_, x=x, v=v: {"position": x, "velocity": v}
        )
        yield Measurement(
            f"direct: radius of a {name}", float(found["spread"]), radius, 1e-3 * radius
        )
