"""Aligning particles against pyvicsek, SiSyPHE and Vicsek_microFlat."""

import importlib.util
import subprocess
import sys
import tempfile
import time
from argparse import Namespace

from benchmarks.peers import fortran_step, sisyphe_step
from benchmarks.timing import Work, peak_bytes, report, seconds, stepper
from kinpde.core.splitting import Solver
from kinpde.verify.harness import build

COUNT = 100_000
# Short steps keep every program's swarm evenly spread while it is timed.
DT = 0.001
BAND = {"kind": "formula", "density": "0.1 + 5*exp(-((x - 40)/5)**2)", "angle": 0}
EXPERIMENTS = ("size", "coverage", "count", "placement", "interval", "failure")


def _continuous(changes: dict[str, object]) -> Solver:
    return build("vicsek_box", "particles", {"solver.dt": DT, **changes})


def _discrete(radius: float, side: float = 100, leaders: int = 0, **rules: object) -> Solver:
    changes = {
        "model.radius": radius,
        "domain.upper": [side] * 2,
        "model.speed": DT,
        "model.stop": None,
    }
    led = {f"model.leaders.{key}": value for key, value in {"count": leaders, **rules}.items()}
    return build(
        "leader_follower", "discrete", {**changes, **led, "solver.particles": COUNT + leaders}
    )


def _pyvicsek(radius: float, flock: Solver) -> Work:
    import vicsek
    from vicsek.models.particle import Particle

    vicsek.use_kernel(True, threads=2)
    rows = zip(flock.state.position.copy(), flock.state.velocity.copy(), strict=True)
    agents = [Particle(x, v, "", "") for x, v in rows]
    return vicsek.Vicsek(100, agents, radius, 1.0, 0.2, DT, seed=1).step


def run(options: Namespace) -> None:
    for radius, target in ((0.3, 20), (1.0, 30), (3.0, 50)):
        flock = _continuous({"model.radius": radius})
        peer = [_pyvicsek(radius, flock)] if importlib.util.find_spec("vicsek") else []
        ours = stepper(flock), stepper(_discrete(radius))
        continuous, discrete, *theirs = seconds(*ours, *peer, rounds=5)
        report(
            f"10⁵ particles, radius {radius:g}, a step per particle", 1e9 * continuous / COUNT, "ns"
        )
        for taken in theirs:
            report("  faster than pyvicsek", taken / continuous, "×", at_least=target)
            report(
                "  the discrete model, faster than pyvicsek", taken / discrete, "×", at_least=target
            )
        _other_peers(options, radius, continuous)
        flock = _continuous({"model.radius": radius, "initial": BAND})
        banded, *theirs = seconds(
            stepper(flock), *(_pyvicsek(radius, flock) for _ in peer), rounds=3
        )
        report("  in an ordered band, a step per particle", 1e9 * banded / COUNT, "ns")
        for taken in theirs:
            report("    faster than pyvicsek", taken / banded, "×", at_least=target)
    ptwa = {"model": {"name": "ptwa", "lam": 1.0, "alpha": 0.5, "radius": 1.0}}
    tenfold = {"solver.particles": 10 * COUNT, "domain.upper": [100 * 10**0.5] * 2}
    base, curved, large = seconds(
        *(stepper(_continuous(changes)) for changes in ({}, ptwa, tenfold))
    )
    report("curvature control against Vicsek, cost of a step", curved / base, "×", at_most=1.3)
    report("cost per particle at 10⁶ against 10⁵", large / base / 10, "×", at_most=1.5)
    line = (
        "vicsek_box --set time.end=0.2 --set solver.particles=1000 --set domain.upper=[316,316] --"
    )
    peak = peak_bytes(*line.split(), "--set", "solver.particles=1000000")
    report("peak memory at 10⁶, per particle", peak / 1e6, "bytes", at_most=200)
    _leaders()


def _other_peers(options: Namespace, radius: float, ours: float) -> None:
    if options.vicsek_microflat:
        fixed = {0: COUNT, 4: radius, 5: 100, 6: 100, 8: DT, 10: 0, 14: "F", 18: 1000}
        name = "PARAMETER_MicroVic_flat.txt"
        peer = fortran_step(options.vicsek_microflat, name, lambda n: {**fixed, 9: n * DT}, 5)
        report("  faster than Vicsek_microFlat", peer / ours, "×")
    if options.sisyphe_python:
        cells = int(min(100 / radius, 100)) ** 2
        model = f"Vicsek(position, velocity, 1.0, 0.2, 1.0, {radius}, 100.0, dt={DT}"
        model += f", block_sparse_reduction=True, number_of_cells={cells})"
        report(
            "  faster than SiSyPHE",
            sisyphe_step(options.sisyphe_python, model, COUNT, 100) / ours,
            "×",
        )


def _leaders() -> None:
    for what, rules in (
        ("guiding 40% of 10⁵", {}),
        ("guiding all 10⁵", {"capacity": 25}),
        ("packed into 3% of the box", {"placement": "centre"}),
    ):
        pure, led = seconds(stepper(_discrete(2, 200)), stepper(_discrete(2, 200, 4000, **rules)))
        report(f"4,000 leaders {what}, against a pure step", led / pure, "×", at_most=3)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        for name in EXPERIMENTS:
            line = [sys.executable, "-m", "kinpde.sweep", f"leader_{name}"]
            subprocess.run(line, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    report("the six experiments at 20 seeds", time.perf_counter() - began, "s")
