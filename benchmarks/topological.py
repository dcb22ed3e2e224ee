"""Topological interaction against SciPy's k-d tree, and figures 5 and 6 of Albi and Ferrarese."""

from argparse import Namespace

import numpy as np
from scipy.spatial import cKDTree, distance

from benchmarks.timing import Work, peak_bytes, report, seconds, stepper
from kinpde.core.splitting import Solver
from kinpde.verify.harness import build


def _solver(count: int, subsample: int, mass: float = 0.01, case: str = "leaders_free") -> Solver:
    changes = {
        "solver.particles": count,
        "solver.subsample": subsample,
        "model.topological_mass": mass,
    }
    return build(case, "topological_nanbu", changes)


def _scipy_query(x: np.ndarray, subsample: int, k: int) -> Work:
    tree = cKDTree(x[:subsample])
    return lambda: [len(tree.query(part, k, workers=2)) for part in np.array_split(x, 10)]


def _exhaustive(x: np.ndarray, k: int) -> Work:
    blocks = np.array_split(x, len(x) // 100)
    return lambda: [
        len(np.argpartition(distance.cdist(block, x, "sqeuclidean"), k)) for block in blocks
    ]


def run(options: Namespace) -> None:
    for case, target in (("leaders_3d", 50), ("leaders_free", 100)):
        solver = _solver(500_000, 10_000, case=case)
        query, step = seconds(
            _scipy_query(solver.state.position.copy(), 10_000, 100), stepper(solver), rounds=2
        )
        report(f"{case}, 5·10⁵ particles, 100 of 10⁴: a whole step", 1e3 * step, "ms")
        report("  faster than cKDTree.query alone", query / step, "×", at_least=target)
    (large,) = seconds(stepper(_solver(5_000_000, 10_000)), rounds=3)
    report("  cost per particle at ten times the particles", large / step / 10, "×")
    line = "leaders_free --solver topological_nanbu --set time.end=0.02"
    line += " --set solver.subsample=10000 --"
    peak = peak_bytes(*line.split(), "--set", "solver.particles=1010000")
    report("peak memory, per particle", peak / 1e6, "bytes")
    print(
        f"  {'ms a step':<22}{'exhaustive':>12}"
        + "".join(f"{f'p = {p}%':>10}" for p in (100, 20, 2))
    )
    for mass in (0.01, 0.35, 0.75):
        for count in (5000, 10_000, 15_000):
            solvers = [_solver(count, count * p // 100, mass) for p in (100, 20, 2)]
            search = _exhaustive(solvers[0].state.position, round(mass * count))
            first, *others = seconds(search, *map(stepper, solvers), rounds=1)
            row = f"  ρ* = {mass:<5} N = {count:<7}{1e3 * first:>12.0f}"
            print(row + "".join(f"{1e3 * taken:>10.2f}" for taken in others), flush=True)
