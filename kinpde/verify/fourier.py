"""`kinetic_fourier` against unsplit solutions that share no method with it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.verify import smooth
from kinpde.verify.checks import Measurement, check, small, study
from kinpde.verify.harness import solve
from kinpde.verify.laws import TERMS, disk_mean, line

_FINE = {"solver.tolerance": 1e-10, "solver.n_theta": 48}
_CELLS = 128


def _terms(epsilon: float, radii: tuple[float | None, ...]) -> Iterator[Measurement]:
    for name, (model, functions) in TERMS.items():
        for radius in radii:
            felt: dict[str, Any] = (
                {"neighbourhood": lambda k, r=radius: disk_mean(k * r)} if radius else {}
            )
            exact = smooth.under_law(2.0, epsilon, **functions, **felt)
            case = line(model | {"epsilon": epsilon, "radius": radius}, _CELLS)
            changes = _FINE | {"solver.nonlocal": bool(radius)}
            found = solve(case, "kinetic_fourier", 2.0, changes)["density"]
            error = np.abs(found - smooth.cell_averages(exact, _CELLS)).mean()
            yield small(f"{name}, ε = {epsilon:g}" + ", non-local" * bool(radius), error, 1e-8)


@check
def each_term() -> Iterator[Measurement]:
    yield from _terms(0.5, (None,))


@study
def stiff_and_non_local() -> Iterator[Measurement]:
    yield from _terms(0.5, (0.8,))
    yield from _terms(0.05, (None, 0.4))


@check
def other_models() -> Iterator[Measurement]:
    """`kinetic` is of second order, so two of its runs extrapolate to the exact solution."""
    slope = {"kind": "formula", "value": "0.5*cos(pi*x/5)"}
    models: dict[str, dict[str, Any]] = {
        "curvature control": {"name": "ptwa", "lam": 2.0, "alpha": 1.2, "potential": slope},
        "the sphere": {"name": "vicsek", "sigma": 0.3, "components": 3, "potential": slope},
        "the sphere, non-local": {"name": "vicsek", "sigma": 0.3, "components": 3, "radius": 1.0},
    }
    for name, model in models.items():
        changes = {"solver.nonlocal": "radius" in model}
        coarse, fine, found = (
            solve(line({}, cells) | {"model": model}, solver, 2.0, changes)["density"]
            .reshape(50, -1)
            .mean(axis=1)
            for solver, cells in (("kinetic", 400), ("kinetic", 800), ("kinetic_fourier", 50))
        )
        yield small(f"{name}: density", np.abs(found - (4 * fine - coarse) / 3).mean(), 1e-6)


@check
def tolerance() -> Iterator[Measurement]:
    """Loose tolerances may do better than asked, since stability then limits the step."""
    for epsilon in (1.0, 0.1):
        case = line({"epsilon": epsilon}, 48)
        exact = solve(case, "kinetic_fourier", 4.0, {"solver.tolerance": 1e-13})["density"]
        for asked in (1e-3, 1e-5, 1e-7, 1e-9):
            found = solve(case, "kinetic_fourier", 4.0, {"solver.tolerance": asked})["density"]
            error = np.abs(found - exact).mean()
            yield small(f"ε = {epsilon:g}: error over the tolerance {asked:g}", error / asked, 10)
