"""Refinement studies behind the headers of the cases `cusp` and `vortex`."""

from argparse import Namespace

import numpy as np

from kinpde.verify.harness import build, observe, relative_l1, solve


def _blob(epsilon: float, cells: int, angles: int) -> str:
    changes = {"model.epsilon": epsilon, "domain.cells": [cells], "solver.n_theta": angles}
    density, step = solve("riemann_rarefaction", "kinetic", 4.0, changes)["density"], 10 / cells
    ahead = density[int(0.75 * cells) :]
    dip, lowest = 0.218 - ahead, int(ahead.argmin())
    width = step * (dip > dip[lowest] / 2).sum()
    floor = np.flatnonzero(dip > 0.9 * dip[lowest])  # A parabola's fit ignores the limiter's kinks.
    curvature, steepest = (
        2 * np.polyfit(floor * step, ahead[floor], 2)[0],
        np.diff(ahead).max() / step,
    )
    return (
        f"x = {7.5 + (lowest + 0.5) * step:.3f}, depth {dip[lowest]:.4f}, width {width:.3f}, "
        f"curvature {curvature:.3g}, steepest rise {steepest:.3g}"
    )


def _lump(solver: str, cells: int, angles: int, tilt: float = 0.08) -> str:
    """The swing of the mass in half of the box, from a smooth start that has a tilt."""

    def start(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (1 + tilt * x) * (1 - np.exp(-(x**2 + y**2) / 8)), np.arctan2(x, -y)

    changes = {"domain.cells": [cells] * 2, "solver.n_theta": angles}
    built, shares = build("vortex", solver, changes, start), []
    for _ in range(460):
        built.advance(1.0)
        density = observe(built, detailed=False)["density"]
        shares.append(density[: cells // 2].sum() / density.sum() - 0.5)
    early, late = (np.std(shares[first : first + 130]) * 2**0.5 for first in (70, 330))
    swing = np.array(shares[70:])
    if not tilt:
        built.advance(2.0)
        change = relative_l1(observe(built, detailed=False)["density"], density)
        return f"from t = 460 to 462 the density changes by {change:.1e}"
    rising = np.flatnonzero((swing[:-1] < 0) & (swing[1:] >= 0))
    times = rising - swing[rising] / (swing[rising + 1] - swing[rising])
    return (
        f"period {np.diff(times).mean():.2f}, swing {early:.4f} at t ≈ 135, {late:.4f} at t ≈ 395"
    )


def run(options: Namespace) -> None:
    for epsilon in (1.0, 0.1, 0.03, 0.01):
        for cells, angles in ((1600, 32), (3200, 32), (6400, 32), (3200, 64)):
            found = _blob(epsilon, cells, angles)
            print(f"  blob at ε = {epsilon:g}, {cells} × {angles}: {found}", flush=True)
    grids = (24, 32), (50, 32), (100, 32), (50, 64)
    for solver, sizes in (("kinetic", grids), ("kinetic_implicit", grids[:2])):
        for cells, angles in sizes:
            found = _lump(solver, cells, angles)
            print(f"  lump in {solver}, {cells}² × {angles}: {found}", flush=True)
    print(f"  no tilt, 50² × 32: {_lump('kinetic', 50, 32, 0.0)}")
