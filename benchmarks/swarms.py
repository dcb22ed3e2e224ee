"""Binary-interaction Monte Carlo: Table 5.1 of Albi and Pareschi, NumPy, and SiSyPHE."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.peers import released, sisyphe_step
from benchmarks.timing import Work, peak_bytes, report, seconds, stepper
from kinpde.verify.forces import group, swarm
from kinpde.verify.harness import build

METHODS = {
    "nanbu": ("nanbu", 1),
    "nanbu_symmetric": ("nanbu_symmetric", 1),
    "bird": ("bird", 1),
    **{f"mean_field_mc, M = {m}": ("mean_field_mc", m) for m in (50, 500, 5000)},
}
_MOST_PAIRS = 6e8  # in one step


def _ours(name: str, count: int, partners: int = 1) -> Work:
    more = {"solver.partners": partners} if name == "mean_field_mc" else {}
    return stepper(build("cucker_smale_1d", name, {"solver.particles": count, **more}))


def _seconds_to_one(name: str, count: int, partners: int) -> float:
    return 100 * seconds(_ours(name, count, partners), rounds=1 if count * partners > 2e7 else 5)[0]


def in_numpy(count: int, symmetric: bool, epsilon: float = 0.01) -> Work:
    """The same step of the case cucker_smale_1d, in whole-array NumPy."""
    rng = np.random.default_rng(1)
    x, v, own = rng.normal(size=count), rng.normal(size=count), np.arange(count)

    def step() -> None:
        x[...] += epsilon * v
        if symmetric:
            i, j = rng.permutation(count).reshape(2, -1)
            vi, vj = v[i], v[j]
            change = epsilon * (1 + (x[j] - x[i]) ** 2) ** -0.05 * (vj - vi)
            v[i], v[j] = vi + change, vj - change
        else:
            j = rng.integers(count - 1, size=count)
            j += j >= own
            v[...] += epsilon * (1 + (x[j] - x) ** 2) ** -0.05 * (v[j] - v)

    return step


def run(options: Namespace) -> None:
    if options.released:
        _beside_the_release(options.released)
    counts = [10**power for power in range(3, 8)]
    print(
        f"  seconds to T = 1, as 100 times a step{'':<2}" + "".join(f"{n:>10.0e}" for n in counts)
    )
    for label, (name, partners) in METHODS.items():
        cells = [
            f"{_seconds_to_one(name, n, partners):>10.3g}"
            if partners < n <= _MOST_PAIRS / partners
            else f"{'-':>10}"
            for n in counts
        ]
        print(f"  {label:<39}" + "".join(cells), flush=True)
    for name, symmetric, target in (
        ("nanbu", False, 5),
        ("nanbu_symmetric", True, 5),
        ("bird", True, 0),
    ):
        numpy, ours = seconds(in_numpy(10**6, symmetric), _ours(name, 10**6))
        report(f"{name} at 10⁶, faster than NumPy", numpy / ours, "×", at_least=target)
    count, peer = 20_000, None
    if options.sisyphe_python:
        model = "CuckerSmale(position, velocity, 0.0, 1.0, 4.0, 10.0, 0.0, 0.0)"
        peer = sisyphe_step(options.sisyphe_python, model, count, 10)
    for gamma in (0.5, 0.05):
        changes = {"solver.particles": count, "model.cucker_smale.gamma": gamma}
        (ours,) = seconds(stepper(build("cucker_smale_2d", "direct", changes)), rounds=3)
        report(f"direct in 2D with γ = {gamma}, per pair", 1e9 * ours / count**2, "ns")
        if peer:
            report("  faster than SiSyPHE's Cucker–Smale", peer / ours, "×", at_least=2)
    for name in ("nanbu", "nanbu_symmetric", "bird"):
        line = f"mill_3d --solver {name} --set time.end=0.02 --set solver.particles=1000 --"
        peak = peak_bytes(*line.split(), "--set", "solver.particles=2000000")
        report(f"peak memory of {name} in 3D, per particle", peak / 2e6, "bytes", at_most=120)


def _beside_the_release(checkout: Path) -> None:
    """The cost of removing the bias, where that acts and where it does not."""
    far = [group([30], [1], 0.3, 0.1, weight=0.02), group([0], [0], 0.3, 0.1, weight=0.98)]
    line = [group([0], [0], 1, 0)]
    zones = {"zones": {"repulsion": 1.0, "alignment": 1.0, "attraction": 1.0}}
    for name, case, solver, most in (
        ("Motsch–Tadmor", swarm("", {"motsch_tadmor": {"gamma": 1.0}}, far, 0), "bird", 1.5),
        (
            "Motsch–Tadmor",
            swarm("", {"motsch_tadmor": {"gamma": 1.0}}, far, 0),
            "mean_field_mc",
            1.5,
        ),
        ("repulsion on a line", swarm("", zones, line, 0), "bird", 1.5),
        ("repulsion on a line", swarm("", zones, line, 0), "nanbu", 1.5),
        ("leaders_free", "leaders_free", "topological_nanbu", 1.5),
        ("mill", "mill", "bird", 1.1),
    ):
        case = case if isinstance(case, str) else case | {"solver": {}}
        small, large = ({"solver.particles": count} for count in (10**5, 10**6))
        with released(checkout, case, solver, small) as old:
            steps = (stepper(build(case, solver, size)) for size in (small, large))
            then, now, later = seconds(old, *steps, rounds=3)
        report(f"{name}, {solver} at 10⁵, against 1.0.0", now / then, "×", at_most=most)
        report("  cost per particle at 10⁶", later / now / 10, "×")
