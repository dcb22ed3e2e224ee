"""Headings on the sphere, against tables, exact equilibria and an unsplit Galerkin solver."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from kinpde.analysis.branches import equilibria
from kinpde.coefficients import vicsek
from kinpde.verify import smooth
from kinpde.verify.checks import SIGMAS, Measurement, check, order, small, study
from kinpde.verify.harness import build, relative_l1, solve
from kinpde.verify.laws import WAVE, line

TWISTED: dict[str, Any] = WAVE | {"elevation": "0.2 + 0.5*sin(pi*x/5 + 1)"}
_C2 = {
    0.05: 0.90094304890,
    0.1: 0.80434751881,
    0.2: 0.62561783805,
    1: 0.16477892567,
    5: 0.03331850542,
}


def collocated_c2(sigma: float) -> float:
    """With ψ = h(z) sin θ cos φ: σ((1 − z²)h″ − 4zh′ − 2h) + (1 − z²)h′ − zh = 1, by Chebyshev."""
    chebyshev, count = np.polynomial.chebyshev, 160
    z, identity = np.cos(np.pi * (np.arange(count) + 0.5) / count), np.eye(count)
    h, first, second = (chebyshev.chebval(z, chebyshev.chebder(identity, n)).T for n in range(3))
    z, across = z[:, None], 1 - z[:, None] ** 2
    operator = sigma * (across * second - 4 * z * first - 2 * h) + across * first - z * h
    nodes, weights = np.polynomial.legendre.leggauss(300)
    weights *= (1 - nodes**2) * np.exp((nodes - 1) / sigma)
    weights *= chebyshev.chebval(nodes, np.linalg.solve(operator, np.ones(count)))
    return float(weights @ nodes / weights.sum())


@cache
def galerkin_wave(
    epsilon: float, end: float = 2.0, sigma: float = 0.2, highest: int = 13
) -> np.ndarray:
    """The density of the twisted wave, from harmonics in the laboratory's frame."""
    z, weights = np.polynomial.legendre.leggauss(2 * highest)
    z, phi = (
        grid.ravel()
        for grid in np.meshgrid(z, np.arange(4 * highest) * np.pi / (2 * highest), indexing="ij")
    )
    weights = np.repeat(weights, 4 * highest) * np.pi / (2 * highest)
    points = np.array([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z])
    modes = [(n, m) for n in range(highest + 1) for m in range(-n, n + 1)]
    basis = np.array(
        [special.lpmv(abs(m), n, z) * np.cos(m * phi + (m < 0) * np.pi / 2) for n, m in modes]
    ).T
    basis /= np.sqrt(weights @ basis**2)
    squares = np.array([n * (n + 1) for n, _ in modes])
    times = np.array([basis.T @ (basis * (weights * part)[:, None]) for part in points])
    turning = np.hstack(list(times * (squares - squares[:, None] + 2) / 2))
    moments = basis.T @ (weights * np.vstack([z**0, points])).T
    (density, angle), dx = smooth.wave(48), smooth.multiplier(48, lambda k: 1j * k)
    lift = 0.2 + 0.5 * np.sin(np.arange(48) * np.pi / 24 + 1)
    f = np.exp(
        np.c_[np.cos(lift) * np.cos(angle), np.cos(lift) * np.sin(angle), np.sin(lift)]
        @ points
        / sigma
    )

    def rate(c: np.ndarray) -> np.ndarray:
        flux = c @ moments[:, 1:]
        aligned = np.einsum(
            "xi,xim->xm",
            flux / np.linalg.norm(flux, axis=1)[:, None],
            (c @ turning).reshape(48, 3, -1),
        )
        return (aligned - sigma * squares * c) / epsilon - dx @ c @ times[0]

    start, step = (
        (f * (density / (f @ weights))[:, None] * weights) @ basis,
        2 * epsilon / (sigma * squares[-1] + highest),
    )
    return smooth.runge_kutta(rate, start, end, min(step, 0.005)) @ moments[:, 0]


def _line(cells: int, **model: Any) -> dict[str, Any]:
    return line({"components": 3, **model}, cells, **TWISTED)


@check
def coefficients() -> Iterator[Measurement]:
    yield small(
        "c2 against a table", np.array([vicsek(s, 3).c2 - c2 for s, c2 in _C2.items()]), 1e-10
    )
    errors = [vicsek(sigma, 3).c2 - collocated_c2(sigma) for sigma in np.geomspace(0.02, 10, 9)]
    yield small("c2 against collocation, σ from 0.02 to 10", np.array(errors), 1e-10)
    sphere = {"model.components": 3}
    (threshold,) = equilibria("law_transition", sphere, [0.5, 0.7]).transitions
    yield Measurement("threshold of rate = flux", threshold, 0.6, 1e-7)
    ends = equilibria("law_hysteresis", sphere, [1, 2, 4]).transitions
    yield small("ends of the hysteresis", ends - [1.8602148, 3], 1e-6)
    for solver, tolerance in (("kinetic", 1e-8), ("particles", 0.01)):
        changes = (
            sphere
            | {"solver.dt": 0.2}
            | ({"solver.particles": 100_000} if solver == "particles" else {})
        )
        found = solve("law_transition", solver, 150.0 if solver == "kinetic" else 40.0, changes)[
            "polarisation"
        ]
        yield Measurement(
            f"{solver}: polarisation at ρ = 4σ", float(found), 0.5998393201, tolerance
        )


@check
def relaxation() -> Iterator[Measurement]:
    """The distance from the von Mises–Fisher law, about a pole and about any axis."""
    for lift in (np.pi / 2, -np.pi / 2, 0.4):
        start = {"kind": "formula", "angle": 2, "elevation": lift, "concentration": 0.5}
        case = {"model": {"name": "vicsek", "sigma": 0.2, "components": 3}, "initial": start}
        for count, tolerance in ((110, 2e-3), (302, 2e-7), (590, 1e-11)):
            built = build(case, "kinetic", {"solver.headings": count, "solver.dt": 0.2})
            built.advance(60.0)
            law = np.exp((built.state.nodes @ built.flux / np.linalg.norm(built.flux) - 1) / 0.2)
            error = built.state.weights @ abs(built.state.f - law / (law @ built.state.weights))
            yield small(f"{count} headings, elevation {lift:.2f}", error, tolerance)


def _waves(epsilons: tuple[float, ...]) -> Iterator[Measurement]:
    for epsilon in epsilons:
        exact, sizes = galerkin_wave(epsilon), [100, 200, 400]
        runs = (solve(_line(n, epsilon=epsilon), "kinetic", 2.0)["density"] for n in sizes)
        errors = [float(abs(rho - smooth.cell_averages(exact, len(rho))).mean()) for rho in runs]
        yield small(f"density on 400 cells, ε = {epsilon:g}", errors[-1], 5e-5)
        yield order(f"ε = {epsilon:g}", "Δx", [10 / n for n in sizes], errors, 2, 0.2)


@check
def smooth_waves() -> Iterator[Measurement]:
    yield from _waves((1, 0.1))


@study
def stiff_smooth_waves() -> Iterator[Measurement]:
    yield from _waves((0.01,))


@check
def macroscopic_limit() -> Iterator[Measurement]:
    potential, sizes = {"kind": "formula", "value": "cos(pi*x/5)/2"}, [0.04, 0.02, 0.01]
    limit = solve(_line(200, potential=potential), "macro", 1.0)["density"]
    cases = (_line(200, potential=potential, epsilon=epsilon) for epsilon in [*sizes, 0])
    errors = [relative_l1(solve(case, "kinetic", 1.0)["density"], limit) for case in cases]
    yield order("kinetic to macro in a potential", "ε", sizes, errors[:-1], 1, 0.15)
    yield small("  at ε = 0", errors[-1], 1e-4)


@check
def particles() -> Iterator[Measurement]:
    law = {
        "rate": "2*flux",
        "sigma": "0.4/(1 + density)",
        "speed": "2/(1 + density)",
        "tumble": 0.2,
    }
    potential = {"kind": "formula", "value": "cos(pi*x/5)"}
    for name, model in (
        ("the plain model", {}),
        ("a law in a potential", law | {"potential": potential}),
    ):
        case = _line(120, radius=0.4, **model)
        exact = solve(case, "kinetic", 2.0, {"solver.nonlocal": True})
        fields = np.c_[exact["density"], exact["flux"]].reshape(10, -1, 4).mean(axis=1)
        count, runs = 40_000, []
        changes = {"solver.particles": count, "solver.dt": 0.04, "domain.cells": [10]}
        for seed in range(6):
            found = solve(
                case, "particles", 2.0, changes | {"solver.strip_width": 2.2, "seed": seed}
            )
            runs.append(np.c_[found["density"], found["flux"]])
        # Where agents crowd, they fluctuate together, and more than independent draws would.
        spread = np.maximum(np.std(runs, axis=0, ddof=1), np.sqrt(10 * fields[:, :1] / count))
        error = (np.mean(runs, axis=0) - fields) / spread * len(runs) ** 0.5
        yield small(f"{name}, 6 × {count} particles, in standard errors", error, SIGMAS)
