"""The kinetic Vicsek solver."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import integrate as quadrature
from scipy import linalg, optimize, special

from kinpde.coefficients import vicsek
from kinpde.grid.kinetic.step import KineticStep
from kinpde.verify import smooth
from kinpde.verify.checks import Measurement, check, order, small, study
from kinpde.verify.harness import build, kinetic_reference, observe, relative_l1, solve

SMOOTH_LINE = {"domain": {"lower": [0.0], "upper": [10.0], "cells": [50], "boundary": ["periodic"]}}


def _gci(theta: np.ndarray, sigma: float) -> np.ndarray:
    """ψ by quadrature of the paper's (3.10), which shares nothing with the solver's series."""

    def area(angle: float) -> float:
        return quadrature.quad(
            lambda s: math.exp(-(1 + math.cos(s)) / sigma), 0, angle, epsabs=1e-14
        )[0]

    wrapped = (theta + math.pi) % (2 * math.pi) - math.pi
    return sigma * (wrapped - math.pi * np.vectorize(area)(wrapped) / area(math.pi))


@check
def coefficients() -> Iterator[Measurement]:
    theta = (np.arange(128) + 0.5) * math.pi / 64
    for sigma in (0.2, 1.0, 5.0):
        law, found = np.exp(np.cos(theta) / sigma), vicsek(sigma)
        weight = law * np.sin(theta) * _gci(theta, sigma)
        yield Measurement(f"c1 at σ = {sigma:g}", found.c1, law @ np.cos(theta) / law.sum(), 1e-12)
        yield Measurement(
            f"c2 at σ = {sigma:g}", found.c2, weight @ np.cos(theta) / weight.sum(), 1e-11
        )


@check
def riemann() -> Iterator[Measurement]:
    for wave in ("shock", "rarefaction", "contact"):
        for epsilon in (1.0, 0.1, 0.01):
            found = solve(f"riemann_{wave}", "kinetic", 4.0, {"model.epsilon": epsilon})
            error = relative_l1(found["density"], kinetic_reference(wave, epsilon))
            tolerance = 3e-3 if epsilon == 0.01 and wave != "shock" else 3e-4
            yield small(f"{wave} at ε = {epsilon:g}, L¹ from the reference", error, tolerance)


@check
def stiff_limit() -> Iterator[Measurement]:
    macro = solve("riemann_shock", "macro", 4.0, {"domain.cells": [3200]})["density"]
    stiff = solve("riemann_shock", "kinetic", 4.0, {"model.epsilon": 1e-6})["density"]
    error = relative_l1(stiff, macro.reshape(400, -1).mean(axis=1))
    yield small("shock at ε = 1e-6, L¹ from the macroscopic one", error, 1e-3)


@check
def mass() -> Iterator[Measurement]:
    for solver in ("kinetic", "kinetic_implicit", "kinetic_explicit"):
        balances = []
        for kind in ("periodic", "reflect", "outflow"):
            box = {"domain.cells": [24, 17], "domain.boundary": [kind] * 2, "solver.n_theta": 16}
            balances.append(solve("periodic_wave", solver, 5.0, box)["mass_balance"])
        yield small(
            f"{solver}: balance in periodic, closed and open boxes", np.array(balances), 1e-12
        )


@check
def invariant() -> Iterator[Measurement]:
    theta = (np.arange(64) + 0.5) * math.pi / 32
    f = np.exp(2 * np.cos(theta - 0.7)) + 0.5 * np.exp(3 * np.cos(theta - 2.5))
    mean = np.angle(f @ np.exp(1j * theta))

    def change(solver: str, dt: float) -> np.ndarray:
        settings = {"solver.dt": dt, "solver.n_theta": 64}
        return (solve("relaxation", solver, dt, settings, lambda: {"f": f})["f"] - f) / f.sum()

    kept = [change("kinetic_implicit", dt) @ _gci(theta - mean, 0.2) for dt in (0.01, 1.0)]
    yield small("kinetic_implicit: change of the GCI in a step", np.array(kept), 1e-13)
    # A stiff step ends in the equilibrium whose GCI f already has. Any other direction is wrong.
    root = optimize.brentq(lambda a: f @ _gci(theta - a, 0.2), mean - 0.5, mean + 0.5, xtol=1e-14)
    reached = np.angle((change("kinetic", 1e9) + f / f.sum()) @ np.exp(1j * theta))
    yield Measurement("kinetic: direction after a stiff step", reached, root, 1e-6)
    coarse = {"solver.n_theta": 12, "solver.dt": 0.1}
    balance = solve("relaxation", "kinetic_implicit", 100.0, coarse)["mass_balance"]
    yield small("kinetic_implicit: mass after 1,000 steps on 12 angles", balance, 1e-12)


def _distance_from_von_mises(sigma: float, angles: int) -> float:
    changes = {"model.sigma": sigma, "solver.n_theta": angles, "solver.dt": 0.5}
    found, theta = (
        solve("relaxation", "kinetic", 100.0, changes),
        (np.arange(angles) + 0.5) * 2 * math.pi / angles,
    )
    law = np.exp((np.cos(theta - np.angle(found["flux"] @ [1, 1j])) - 1) / sigma) / special.i0e(
        1 / sigma
    )
    return float(np.abs(found["f"] - law).max() / law.max())


@check
def relaxation() -> Iterator[Measurement]:
    for sigma, angles in ((0.01, 160), (0.2, 48), (5.0, 16)):
        yield small(
            f"distance from von Mises at σ = {sigma:g}",
            _distance_from_von_mises(sigma, angles),
            1e-9,
        )
    for angles in (16, 24, 32, 40):
        # Spectral convergence: the error is that of the Fourier modes that were left out.
        tail = special.ive(np.arange(angles // 2, 99), 5).sum() * 2
        yield small(
            f"  with {angles} angles at σ = 0.2", _distance_from_von_mises(0.2, angles), 2 * tail
        )


@check
def nonlocal_flux() -> Iterator[Measurement]:
    # A small wave of direction relaxes through the disk's transform 2 J₁(kR)/(kR).
    sigma, radius, k, end = 0.2, 1.0, 4 * math.pi / 10, 0.5
    changes = {
        "domain.cells": [1, 400],
        "model.radius": radius,
        "model.epsilon": 1.0,
        "solver.nonlocal": True,
    }
    built = build(
        "periodic_wave",
        "kinetic",
        changes | {"solver.dt": 0.02},
        lambda x, y: (1.0, 1e-4 * np.cos(k * y)),
    )
    step = built.solver.operator(KineticStep)
    step.flight = None  # the collision alone
    step.lag_share = 0.0
    before = observe(built)["flux"][0, :, 1]
    built.advance(end)
    modes = np.arange(1, 30)
    matrix = (
        np.diag(-sigma * modes**2.0) + (np.eye(29, k=-1) - np.eye(29, k=1)) * modes[:, None] / 2
    )
    rotated = modes * special.ive(modes, 1 / sigma) / special.ive(1, 1 / sigma)
    matrix[:, 0] -= 2 * special.j1(k * radius) / (k * radius) * matrix @ rotated
    decay = observe(built)["flux"][0, :, 1] @ before / (before @ before)
    yield Measurement(
        "decay of a wave of direction", decay, (linalg.expm(end * matrix) @ rotated)[0], 1e-5
    )


def wave_errors(changes: dict[str, Any], exact: np.ndarray, counts: Sequence[int]) -> list[float]:
    """The mean errors of density on the smooth wave at t = 2, with a frame every half unit."""
    errors = []
    for count in counts:
        built = build("periodic_wave", "kinetic", SMOOTH_LINE | changes | {"domain.cells": [count]})
        for _ in range(4):
            built.advance(0.5)
            density = observe(built)["density"]
        errors.append(float(np.abs(density - smooth.cell_averages(exact, count)).mean()))
    return errors


def second_order(what: str, counts: Sequence[int], errors: Sequence[float]) -> Measurement:
    """An order of at least 1.9. The third-order flux may raise it on coarse grids."""
    return order(what, "Δx", [10 / count for count in counts], errors, 2.4, 0.5)


@check
def smooth_wave() -> Iterator[Measurement]:
    counts = (100, 200, 400)
    for epsilon in (1.0, 0.1, 0.01, 1e-3, 1e-6, 0.0):
        errors = wave_errors({"model.epsilon": epsilon}, smooth.vicsek_wave(epsilon), counts)
        yield second_order(f"ε = {epsilon:g}", counts, errors)
        yield small("  mean error on 400 cells", errors[-1], 1e-5)


@check
def nonlocal_wave() -> Iterator[Measurement]:
    counts, radius = (100, 200, 400), 0.2

    def disk(k: np.ndarray) -> np.ndarray:
        return special.jv(0, k * radius) + special.jv(2, k * radius)  # 2 J₁(kR)/(kR)

    for epsilon in (1.0, 0.01):
        changes = {"model.epsilon": epsilon, "model.radius": radius, "solver.nonlocal": True}
        errors = wave_errors(changes, smooth.kinetic(2.0, 0.2, epsilon, disk), counts)
        yield second_order(f"non-local, ε = {epsilon:g}", counts, errors)
        yield small("  mean error on 400 cells", errors[-1], 1e-5)


def refinement(solver: str, changes: dict[str, Any], counts: Sequence[int]) -> list[float]:
    """The distances at t = 1 between the smooth wave on each grid and on the next."""
    axes = 1 if "domain" in changes else 2
    found = [
        solve("periodic_wave", solver, 1.0, changes | {"domain.cells": [n] * axes}) for n in counts
    ]
    return [relative_l1(b["density"], a["density"]) for a, b in itertools.pairwise(found)]


@study
def convergence() -> Iterator[Measurement]:
    counts = (32, 64, 128, 256)
    for epsilon in (1.0, 0.01, 0.0):
        errors = refinement("kinetic", {"model.epsilon": epsilon}, counts)
        yield second_order(f"kinetic in 2D at ε = {epsilon:g}", counts[:-1], errors)
    counts = (100, 200, 400, 800)
    for epsilon in (1.0, 0.01, 0.0):
        model = {"name": "ptwa", "lam": 1.0, "alpha": 0.5, "epsilon": epsilon}
        errors = refinement("kinetic", SMOOTH_LINE | {"model": model}, counts)
        yield second_order(f"curvature control at ε = {epsilon:g}", counts[:-1], errors)
    errors = refinement("kinetic_implicit", SMOOTH_LINE | {"model.epsilon": 1.0}, counts)
    yield order("kinetic_implicit at ε = 1", "Δx", [10 / n for n in counts[:-1]], errors, 1, 0.2)
