"""Curved walls, diffuse sides and inflow, against exact solutions and from level to level."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.coefficients import vicsek
from kinpde.verify.checks import SIGMAS, Measurement, check, order, small, study
from kinpde.verify.harness import build, coarsened, observe, relative_l1, solve


def disk(
    radius: float, keep: str = "inside", centre: Any = (0.03, -0.05), **more: Any
) -> dict[str, Any]:
    """An off-centre circle."""
    return {"shape": "disk", "centre": list(centre), "radius": radius, "keep": keep, **more}


def square(
    model: dict[str, Any], walls: list[Any], cells: int, boundary: Any = "reflect", **initial: Any
) -> dict[str, Any]:
    """A case on [−1, 1]², from formulas."""
    sides = [boundary] * 2 if isinstance(boundary, str) else boundary
    domain = {"lower": [-1, -1], "upper": [1, 1], "cells": [cells] * 2, "boundary": sides}
    return {
        "model": {"name": "vicsek", "sigma": 0.2, **model},
        "domain": domain | {"walls": walls},
        "initial": {"kind": "formula", **initial},
    }


_X, _Y = "(x - 0.03)", "(y + 0.05)"
_SWIRL = {"angle": f"atan2({_X}, -{_Y})", "concentration": f"3*hypot({_X}, {_Y})"}


def _angular_momentum(
    solver: str, cells: int, changes: dict[str, Any] | None = None
) -> tuple[float, float]:
    """After two crossings of the disk, over its exact value; and the mass balance."""
    built = build(square({"rate": 0}, [disk(0.9)], cells, **_SWIRL), solver, changes)
    x, y = np.meshgrid(built.x - 0.03, built.y + 0.05, indexing="ij")
    before = np.sum(x * built.flux[..., 1] - y * built.flux[..., 0])
    built.advance(3.6)
    after = np.sum(x * built.flux[..., 1] - y * built.flux[..., 0])
    return after / before / np.exp(-0.2 * 3.6), built.diagnostics["mass_balance"]


@check
def angular_momentum() -> Iterator[Measurement]:
    """A round mirror exerts no torque."""
    (coarse, _), (fine, balance) = (_angular_momentum("kinetic", cells) for cells in (64, 128))
    yield Measurement("kinetic: over exp(−σt/ε) on 128² cells", fine, 1, 0.05)
    yield small("  its error, over that on 64²", (fine - 1) / (coarse - 1), 0.6)
    yield small("  mass balance", balance, 1e-11)
    found, _ = _angular_momentum("particles", 64, {"solver.particles": 200_000})
    yield Measurement("particles: over exp(−σt/ε)", found, 1, SIGMAS * 2.2 / 200_000**0.5)


def _change_of_the_mill(solver: str, cells: int, end: float) -> tuple[float, float]:
    """ρ ∝ r^(c2/pressure), heading round the centre, is steady. Also gives the mass balance."""
    c = vicsek(0.2)
    mill: dict[str, Any] = {
        "density": f"hypot({_X}, {_Y})**{c.c2 / c.pressure}",
        "angle": _SWIRL["angle"],
    }
    built = build(square({"epsilon": 0}, [disk(0.9), disk(0.4, "outside")], cells, **mill), solver)
    before = built.density
    built.advance(end)
    return relative_l1(built.density, before), built.diagnostics["mass_balance"]


@check
def mill_in_an_annulus() -> Iterator[Measurement]:
    for solver in ("macro", "kinetic"):
        change, balance = _change_of_the_mill(solver, 128, 10.0)
        yield small(f"{solver}: change by t = 10 on 128² cells", change, 0.03)
        yield small("  mass balance", balance, 1e-11)


@study
def convergence() -> Iterator[Measurement]:
    """For kinetic a smooth lump strikes the wall of a disk, and for macro the mill stays."""
    bump, sizes = "exp(-20*((x - 0.3)**2 + y**2))", [32, 64, 128]
    lump: dict[str, Any] = {"density": f"1 + {bump}", "angle": 0.3, "concentration": f"2*{bump}"}
    cases = (square({"rate": "flux"}, [disk(0.9)], n, **lump) for n in [*sizes, 384])
    *runs, fine = (solve(case, "kinetic", 1.2)["density"] for case in cases)
    errors = [relative_l1(fine, run) for run in runs]
    yield order("kinetic in L¹, at least 1.5", "Δx", [2 / n for n in sizes], errors, 2, 0.5)
    errors = [_change_of_the_mill("macro", 2 * n, 1.2)[0] for n in sizes]
    yield order("macro in L¹, at least 1.5", "Δx", [1 / n for n in sizes], errors, 2, 0.5)


def _channel(walls: list[Any], cells: int, side: str = "reflect", **model: Any) -> dict[str, Any]:
    inflow = {"kind": "inflow", "density": "1 + 0.5*y*sin(t)", "angle": "0.2*y"}
    boundary = [[inflow, {"kind": "inflow", "density": 0, "angle": 0}], side]
    return square({"radius": 0.1, **model}, walls, cells, boundary, density=0.5, angle=0)


def _in_standard_errors(
    case: dict[str, Any], other: dict[str, Any], count: int = 60_000
) -> np.ndarray:
    """The particles of one case against f of another, on 8² cells."""
    exact = coarsened(solve(other, "kinetic", 2.0, {"solver.nonlocal": True})["density"], 8)
    built = build(
        case, "particles", {"solver.particles": count, "domain.cells": [8, 8], "solver.dt": 0.025}
    )
    built.advance(2.0)
    return (built.density - exact) / np.sqrt(np.maximum(exact, 0.01) * built.state.weight * 16)


@check
def behind_a_pillar() -> Iterator[Measurement]:
    """Agents flow in at the left. The errors' root mean square is 1 within 4/√128."""
    pillar, avoid = disk(0.3, "outside"), {"kind": "walls", "range": 0.3, "strength": 10}
    cases = {
        "a mirror": _channel([pillar], 96),
        "diffuse walls": _channel([pillar | {"kind": "diffuse"}], 96, "diffuse"),
        "wall avoidance": _channel([pillar], 96, potential=avoid),
    }
    for name, case in cases.items():
        size = np.sqrt(np.mean(_in_standard_errors(case, case) ** 2))
        yield small(
            f"particles against kinetic in standard errors, {name}", size, 1 + SIGMAS / 128**0.5
        )
    for name, other in (
        ("the pillar", _channel([], 96)),
        *((name, cases[name]) for name in list(cases)[1:]),
    ):
        size = np.sqrt(np.mean(_in_standard_errors(cases["a mirror"], other) ** 2))
        yield small(f"  1/that where only one has {name}", 1 / size, 1 / 3)


@check
def inflow() -> Iterator[Measurement]:
    """Free agents enter an empty line at the rate ρ ⟨cos⁺θ⟩, and macro's at the rate c1 ρ."""
    theta = (np.arange(4096) + 0.5) * np.pi / 2048
    law = np.exp(np.cos(theta) / 0.2)
    side = {"kind": "inflow", "density": "1 + t", "angle": 0}
    domain = {"lower": [0], "upper": [4], "cells": [400], "boundary": [[side, "reflect"]]}
    model = {"name": "vicsek", "sigma": 0.2, "epsilon": 1e6, "radius": 0.01}
    case = {
        "model": model,
        "domain": domain,
        "initial": {"kind": "formula", "density": 0, "angle": 0},
    }
    rate = law @ np.maximum(np.cos(theta), 0) / law.sum()
    for solver, exact, tolerance in (
        ("kinetic", rate, 1e-3),
        ("macro", vicsek(0.2).c1, 1e-3),
        ("particles", rate, SIGMAS / 3000**0.5),
    ):
        built = build(case, solver)
        built.advance(2.0)
        found = observe(built)
        yield Measurement(
            f"{solver}: mass that has come in", float(found["mass"]), 4 * exact, 4 * tolerance
        )
        yield small("  mass balance", found["mass_balance"], 1e-12)
