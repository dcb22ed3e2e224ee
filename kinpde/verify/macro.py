"""The macroscopic solvers."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.coefficients import Coefficients
from kinpde.grid.macro.waves import characteristic_speeds, rarefaction
from kinpde.verify.checks import Measurement, check, order, small, study
from kinpde.verify.harness import Changes, build, coarsened, observe, relative_l1, solve
from kinpde.verify.kinetic import SMOOTH_LINE

# Written out, so that an error in the coefficients cannot hide in both sides of a comparison.
_AT_SIGMA_0_2 = Coefficients(0.8933831370441, 0.6945887650291, 0.2)
_SCHEMES: dict[str, tuple[str, dict[str, Any]]] = {
    "HLLE": ("macro", {"solver.flux": "hlle"}),
    "half-range": ("macro", {}),
    "Roe": ("macro", {"solver.flux": "roe"}),
    "path": ("macro_path", {}),
}


def _rarefaction_error(scheme: str, changes: dict[str, Any]) -> float:
    solver, own = _SCHEMES[scheme]
    x = (np.arange(400) + 0.5) / 40
    density, _ = rarefaction((x - 5) / 4, 2.0, (1.7, 0.5), 0, _AT_SIGMA_0_2)
    states = {"initial.right.density": density[-1], "domain.cells": [400]}
    return relative_l1(
        solve("riemann_rarefaction", solver, 4.0, own | states | changes)["density"], density
    )


@check
def exact_rarefaction() -> Iterator[Measurement]:
    for scheme in _SCHEMES:
        # A jump smeared over a cell costs about Δx/L = 2.5e-3, and first order several times that.
        for degree, tolerance in ((1, 2e-2), (2, 4e-3)):
            error = _rarefaction_error(scheme, {"solver.order": degree})
            yield small(f"{scheme}, order {degree}: L¹ from the exact wave", error, tolerance)


@check
def wave_speeds() -> Iterator[Measurement]:
    c, angle, k = _AT_SIGMA_0_2, 0.9, 2 * np.pi / 10
    for family, speed in enumerate(characteristic_speeds(np.array(angle), c)):
        slope = c.c1 * np.sin(angle) / (c.c1 * np.cos(angle) - speed)

        def wave(x: np.ndarray, slope: float = slope) -> tuple[np.ndarray, np.ndarray]:
            return 1 + 1e-6 * slope * np.cos(k * x), angle + 1e-6 * np.cos(k * x)

        density = solve("periodic_wave", "macro", 2.0, SMOOTH_LINE | {"domain.cells": [400]}, wave)[
            "density"
        ]
        phase = np.angle((density - 1) / slope @ np.exp(1j * k * (np.arange(400) + 0.5) / 40))
        yield Measurement(
            f"speed of a small wave of family {family}", phase / (2 * k), float(speed), 2e-4
        )


@check
def mass_and_positivity() -> Iterator[Measurement]:
    def parting(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(np.hypot(x - 5, y - 4) < 3, 1.0, 0.0), np.arctan2(y - 4, x - 5)

    for scheme, (solver, own) in _SCHEMES.items():
        balances = [
            solve("periodic_wave", solver, 6.0, own | box, parting)["mass_balance"]
            for kind in ("periodic", "reflect", "outflow")
            for degree in (1, 2)
            for box in [
                {"domain.cells": [30, 23], "domain.boundary": [kind] * 2, "solver.order": degree}
            ]
        ]
        # A negative density would be raised to zero, and show here as mass gained.
        yield small(f"{scheme}: balance of a burst into vacuum", np.array(balances), 1e-12)


@check
def strong_shocks() -> Iterator[Measurement]:
    for name, sigma, angles in (("colliding", 0.05, (0.3, 2.6)), ("opposed", 0.2, (1.0, -2.0))):
        sides = {
            side: {"density": 1.0, "angle": a}
            for side, a in zip(("left", "right"), angles, strict=True)
        }
        changes = {"model.sigma": sigma, "initial": sides}
        resolved = {"domain.cells": [3200], "solver.n_theta": 48}
        kinetic = solve("riemann_shock", "kinetic", 4.0, changes | resolved)["density"]
        for cells in (800, 3200):
            density = solve("riemann_shock", "macro", 4.0, changes | {"domain.cells": [cells]})[
                "density"
            ]
            error = relative_l1(density, coarsened(kinetic, 800))
            yield small(f"{name} streams, {cells} cells: L¹ from kinetic", error, 0.05)
            yield Measurement("  peak over the kinetic one", density.max() / kinetic.max(), 1, 0.15)


def streams(
    model: dict[str, Any], left: tuple[float, float], right: tuple[float, float], cells: int
) -> dict[str, Any]:
    """A Riemann problem on a line, between two states (density, angle)."""
    sides = {
        side: {"density": density, "angle": angle}
        for side, (density, angle) in (("left", left), ("right", right))
    }
    return {
        "model": {"name": "vicsek", "epsilon": 0, **model},
        "initial": {"kind": "riemann", "position": 5, **sides},
        "domain": {"lower": [0], "upper": [10], "cells": [cells], "boundary": ["outflow"]},
        "time": {"end": 4},
    }


def arena(sigma: float, cells: int, shape: str = "box", angle: float = 0.6) -> dict[str, Any]:
    """A crowd that heads into a corner of a mirror `box`, or into the wall of a `disk`."""
    disk = {"shape": "disk", "centre": [0, 0], "radius": 4.8, "keep": "inside"}
    domain = {"lower": [-5, -5], "upper": [5, 5], "cells": [cells] * 2, "boundary": ["reflect"] * 2}
    return {
        "model": {"name": "vicsek", "epsilon": 0, "sigma": sigma},
        "initial": {
            "kind": "formula",
            "density": "1 + 0.2*sin(pi*x/5 + 1)",
            "angle": f"{angle} + 0.3*sin(pi*y/5)",
        },
        "domain": domain | ({"walls": [disk]} if shape == "disk" else {}),
        "time": {"end": 20},
    }


def peak_shares(case: dict[str, Any], solver: str, end: int, changes: Changes) -> np.ndarray:
    """The share of the mass in the five densest cells, after every two units of time."""
    trial = build(case, solver, changes)
    shares = []
    for _ in range(end // 2):
        trial.advance(2.0)
        density = np.sort(observe(trial, detailed=False)["density"], axis=None)
        shares.append(density[-5:].sum() / density.sum())
    return np.array(shares)


@study
def shocks_under_laws() -> Iterator[Measurement]:
    laws: list[dict[str, Any]] = [
        {"sigma": 0.2, "rate": "2/(1 + density)"},
        {"sigma": "0.1*density"},
        {"sigma": 0.15, "speed": "1 + 0.2*density"},
        {"sigma": 0.2, "rate": "2*flux/(0.2 + flux)", "speed": "0.5 + 0.5/(1 + density)"},
        {"sigma": 0.05, "tumble": 0.02, "rate": "2/(1 + density)"},
        {"sigma": 0.1, "tumble": 0.1},
    ]
    waves = {"opposed": ((1, 1.5), (2, -1.5)), "colliding": ((1, 0.3), (1, 2.6))}
    for law, (name, (left, right)) in itertools.product(laws, waves.items()):
        case = streams(law, left, right, 800)
        kinetic = solve(case, "kinetic", 3.0, {"solver.n_theta": 64})["density"]
        error = relative_l1(solve(case, "macro", 3.0)["density"], kinetic)
        keys = ", ".join(f"{key} = {value}" for key, value in law.items())
        yield small(f"{keys}, {name} streams: L¹ from kinetic", error, 0.05)


@study
def closed_arenas() -> Iterator[Measurement]:
    """A trap holds nearly all the mass for good. A crowd that turns a corner holds far less."""
    rng = np.random.default_rng(0)
    for shape, sigma in itertools.product(("box", "disk"), (0.02, 0.05, 0.1, 0.3)):
        cases = [
            arena(sigma, int(rng.integers(32, 64)), shape, rng.uniform(0, 2 * np.pi))
            for _ in range(8)
        ]
        shares = np.array([peak_shares(case, "macro", 80, {}).mean() for case in cases])
        yield small(f"{shape}, σ = {sigma}: mean share of the five densest cells", shares, 0.2)


@study
def convergence() -> Iterator[Measurement]:
    counts = (200, 400, 800, 1600)
    for scheme, (solver, own) in _SCHEMES.items():
        for degree in (1, 2):
            changes = SMOOTH_LINE | own | {"solver.order": degree}
            found = [
                solve("periodic_wave", solver, 2.0, changes | {"domain.cells": [n]}) for n in counts
            ]
            errors = [relative_l1(b["density"], a["density"]) for a, b in itertools.pairwise(found)]
            yield order(
                f"{scheme}, order {degree}",
                "Δx",
                [10 / n for n in counts[:-1]],
                errors,
                degree,
                0.2,
            )
