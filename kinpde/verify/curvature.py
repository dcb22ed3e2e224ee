"""Curvature control: the GCI, and the model at three scales."""

import math
from collections.abc import Iterator

import numpy as np

from kinpde.coefficients import ptwa, vicsek
from kinpde.grid.gci_study import apply_operator
from kinpde.verify import smooth
from kinpde.verify.checks import SIGMAS, Measurement, check, order, small, study
from kinpde.verify.flocks import shock_errors
from kinpde.verify.harness import build, observe, relative_l1, solve
from kinpde.verify.kinetic import SMOOTH_LINE

# (λ, α): (c2, ⟨ψ sin θ⟩), on which two other bases agree to 1e-12.
_TABLE = {
    (1, 0.5): (0.619882663127, 0.248752702588),
    (1, 1): (0.181306169237, 0.517334476602),
    (1, 2): (0.045692331345, 0.334283484827),
    (2, 1): (0.619969529966, 0.248530813512),
    (0.5, 1): (0.045303807751, 0.433901402622),
}


@check
def gci() -> Iterator[Measurement]:
    for (lam, alpha), (c2, psi_sin) in _TABLE.items():
        found = ptwa(lam, alpha)
        yield Measurement(f"c2 at λ = {lam}, α = {alpha}", found.c2, c2, 1e-10)
        yield Measurement("  ⟨ψ sin θ⟩", found.psi_sin, psi_sin, 1e-10)
    found, theta, kappa = (
        ptwa(1, 1, m=30, n=120),
        np.linspace(-3, 3, 13)[:, None],
        np.linspace(-3, 3, 13),
    )
    residual = apply_operator(found, theta, kappa, 1e-3) + np.sin(theta)
    yield small("Lψ + sin θ by differences of step 1e-3", residual, 1e-5)
    yield small("ψ(θ, κ) + ψ(−θ, −κ)", found.psi(theta, kappa) + found.psi(-theta, -kappa), 1e-13)


@check
def vicsek_limit() -> Iterator[Measurement]:
    lams = [50.0, 100.0, 200.0, 400.0]
    gaps = [abs(ptwa(lam, lam * math.sqrt(0.5)).c2 - vicsek(0.5).c2) for lam in lams]
    yield order("distance of c2 from the Vicsek value", "λ", lams, gaps, -1, 0.1)


@check
def relaxation() -> Iterator[Measurement]:
    lam, alpha, count = 2.0, 1.2, 50_000
    changes, c1 = {"model.lam": lam, "model.alpha": alpha}, vicsek((alpha / lam) ** 2).c1
    variance = alpha**2 / lam
    for dt in (0.1, 1e5):
        found = solve("ptwa_relaxation", "kinetic", 500 * dt, changes | {"solver.dt": dt})
        yield Measurement(
            f"kinetic: polarisation with Δt = {dt:g}", float(found["polarisation"]), c1, 1e-9
        )
        yield Measurement("  variance of κ", float(found["curvature_variance"]), variance, 1e-9)
        yield small("  mass balance", found["mass_balance"], 1e-12)
    found = solve("ptwa_relaxation", "particles", 20.0, changes | {"solver.particles": count})
    along = found["velocity"] @ found["flux"] / np.linalg.norm(found["flux"])
    yield Measurement(
        "particles: polarisation", along.mean(), c1, SIGMAS * along.std() / math.sqrt(count)
    )
    tolerance = SIGMAS * variance * math.sqrt(2 / count)
    yield Measurement("  variance of κ", found["curvature"].var(), variance, tolerance)


@check
def free_flight() -> Iterator[Measurement]:
    """Without a mean direction, the heading's phase is the integral of a stationary κ."""
    lam, alpha, epsilon, end, count = 1.0, 0.8, 2.0, 2.0, 100_000

    def memory(time: np.ndarray | float) -> np.ndarray:
        s = lam * np.asarray(time) / epsilon
        return np.exp(-(alpha**2) / lam**3 * (s + np.expm1(-s)))

    model = {"name": "ptwa", "lam": lam, "alpha": alpha, "epsilon": epsilon, "radius": 1e-7}
    changes = SMOOTH_LINE | {"model": model, "domain.cells": [200], "solver.dt": 0.04}
    built = build(
        "periodic_wave",
        "particles",
        changes | {"solver.particles": count, "solver.strip_width": 1.0},
    )
    before = observe(built)
    built.advance(end)
    after, times = observe(built), np.linspace(0, end, 401)
    along = (before["velocity"] * after["velocity"]).sum(axis=1)
    yield Measurement(
        "particles: memory of the heading",
        along.mean(),
        float(memory(end)),
        SIGMAS * along.std() / count**0.5,
    )
    side = built.state.domain.sides[0]
    flown = 10 * (((after["position"] - before["position"])[:, 0] / side + 0.5) % 1 - 0.5)
    along, exact = (
        flown * before["velocity"][:, 0] / (before["velocity"][:, 0] ** 2).mean(),
        np.trapezoid(memory(times), times),
    )
    yield Measurement(
        "particles: distance flown along it",
        along.mean(),
        exact,
        0.01 + SIGMAS * along.std() / count**0.5,
    )
    # The kinetic solver always aligns, except where f has no flux: there mode 2 just decays.
    found = solve(
        "ptwa_relaxation",
        "kinetic",
        end,
        {
            "model": model,
            "initial": {"kind": "harmonic", "mode": 2, "amplitude": 1.0, "perturbation": 0.0},
        },
    )
    f = found["f"].sum(axis=1)
    mode = 2 * f @ np.cos(4 * np.pi * (np.arange(len(f)) + 0.5) / len(f)) / f.sum()
    yield Measurement("kinetic: memory of mode 2", mode, float(memory(end)) ** 4, 1e-5)
    stiff = changes | {"model.epsilon": 0, "model.alpha": 0.5}
    density = smooth.cell_averages(smooth.macroscopic(2.0, ptwa(1, 0.5)), 200)
    error = np.abs(solve("periodic_wave", "kinetic", 2.0, stiff)["density"] - density).mean()
    yield small("kinetic: smooth wave at ε = 0, from the limit", error, 3e-5)


@check
def three_scales() -> Iterator[Measurement]:
    macro = solve("ptwa_riemann", "macro", 4.0)["density"]
    # The kinetic shock is about ε wide, until the grid's own width takes over.
    for epsilon, tolerance in ((0.1, 1e-2), (0.01, 2e-3), (1e-6, 2e-3)):
        kinetic = solve("ptwa_riemann", "kinetic", 4.0, {"model.epsilon": epsilon})["density"]
        yield small(
            f"kinetic shock at ε = {epsilon:g}, L¹ from macro",
            relative_l1(kinetic, macro),
            tolerance,
        )
    count = 50_000
    yield small(
        "particles, L¹ from kinetic",
        shock_errors("ptwa_riemann", [count])[0],
        2 * math.sqrt(20 / count),
    )


@study
def convergence() -> Iterator[Measurement]:
    macro, epsilons = (
        solve("ptwa_riemann", "macro", 4.0, {"domain.cells": [800]})["density"],
        [0.4, 0.2, 0.1, 0.05],
    )
    runs = (
        solve("ptwa_riemann", "kinetic", 4.0, {"model.epsilon": e, "domain.cells": [800]})
        for e in epsilons
    )
    errors = [relative_l1(run["density"], macro) for run in runs]
    yield order("distance of the kinetic shock from macro", "ε", epsilons, errors, 1, 0.2)
