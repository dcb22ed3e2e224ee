"""Binary-interaction Monte Carlo, the direct sum and the phase-space grid."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.verify.checks import SIGMAS, Measurement, check, order, small, study
from kinpde.verify.harness import build, observe, solve

_BINARY = ("nanbu", "nanbu_symmetric", "bird")
_CONES: dict[str, Any] = {"no cone": None, "cone": {"p1": 1.0, "p2": 0.5}}


def _change(
    case: str, solver: str, end: float, changes: dict[str, Any], name: str
) -> tuple[float, float]:
    """A diagnostic at the start and at the end."""
    built = build(case, solver, changes)
    before = float(observe(built)[name])
    built.advance(end)
    return before, float(observe(built)[name])


@check
def homogeneous() -> Iterator[Measurement]:
    # A step leaves 1 − 2ε + cε² of the variance, c ≤ 2: a relative error of at most 2ε at t = 1.
    epsilon, count = 0.005, 20_000
    for solver in (*_BINARY, "mean_field_mc", "direct", "mean_field_grid"):
        sizes = {"mean_field_grid": {}, "direct": {"solver.particles": 300}}
        changes = {"model.epsilon": epsilon, **sizes.get(solver, {"solver.particles": count})}
        changes |= {"solver.partners": 3} if solver == "mean_field_mc" else {}
        before, after = _change(
            "cucker_smale_homogeneous", solver, 1.0, changes, "velocity_variance"
        )
        tolerance = 2 * epsilon + SIGMAS * math.sqrt(8 * epsilon / count)
        yield Measurement(
            f"{solver}: variance over e^(−2t)", after / before * math.exp(2), 1, tolerance
        )


@check
def all_partners() -> Iterator[Measurement]:
    changes = {
        "solver.particles": 101,
        "model.cone": {"angle": 4.0, "p2": 0.2},
        "model.motsch_tadmor": {},
    }
    direct = solve("cucker_smale_2d", "direct", 0.5, changes)
    sampled = solve("cucker_smale_2d", "mean_field_mc", 0.5, changes | {"solver.partners": 100})
    yield small(
        "mean_field_mc with all partners against direct",
        sampled["velocity"] - direct["velocity"],
        1e-12,
    )


@check
def momentum() -> Iterator[Measurement]:
    for solver in ("nanbu_symmetric", "bird"):
        for form in ("strength", "rejection"):
            changes = {"solver.particles": 1001, "solver.form": form, "model.noise": 0.1}
            before, after = _change("cucker_smale_2d", solver, 1.0, changes, "mean_velocity_x")
            yield small(f"{solver}, {form} form: drift", np.array(after - before), 1e-13)


@check
def against_the_grid() -> Iterator[Measurement]:
    for name, cone in _CONES.items():
        grid = solve(
            "cucker_smale_1d",
            "mean_field_grid",
            1.0,
            {"model.cone": cone, "solver.n_velocity": 200},
        )
        runs: dict[str, tuple[str, dict[str, Any]]]
        runs = {solver: (solver, {"solver.particles": 20_000}) for solver in _BINARY}
        runs["direct"] = "direct", {"solver.particles": 1000}
        runs["bird, rejection, exponential clock"] = "bird", {
            **runs["bird"][1], "solver.form": "rejection", "solver.clock": "exponential"
        }  # fmt: skip
        if cone:
            runs["nanbu, stochastic cone"] = (
                "nanbu",
                {**runs["nanbu"][1], "model.cone.stochastic": True},
            )
        for label, (solver, own) in runs.items():
            found = solve("cucker_smale_1d", solver, 1.0, {"model.cone": cone, **own})
            squares = (found["velocity"] - found["velocity"].mean()) ** 2
            expected = float(grid["velocity_variance"])
            tolerance = (
                SIGMAS * squares.std() / math.sqrt(squares.size) + 0.02 * expected
            )  # bias of 2ε
            yield Measurement(
                f"{name}, {label}: velocity variance", squares.mean(), expected, tolerance
            )


@study
def convergence() -> Iterator[Measurement]:
    epsilons = [0.1, 0.05, 0.025, 0.0125]
    for solver in (*_BINARY, "mean_field_mc"):
        own = {"solver.partners": 5} if solver == "mean_field_mc" else {}
        errors = [
            float(solve("cucker_smale_homogeneous", solver, 1.0, own | changes)["exact_error"])
            for changes in (
                {"model.epsilon": epsilon, "solver.particles": 400_000} for epsilon in epsilons
            )
        ]
        yield order(f"{solver}, distance from the exact velocities", "ε", epsilons, errors, 1, 0.2)
    counts = [50, 100, 200, 400]
    variances = (
        _change(
            "cucker_smale_homogeneous",
            "mean_field_grid",
            1.0,
            {"solver.n_velocity": n},
            "velocity_variance",
        )
        for n in counts
    )
    errors = [abs(after - before * math.exp(-2)) for before, after in variances]
    yield order(
        "mean_field_grid, error of the variance", "Δv", [6 / n for n in counts], errors, 2, 0.3
    )
