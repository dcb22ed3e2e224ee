"""The kinetic solver against the published scheme in NumPy, a copy, and a given error."""

import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.peers import released
from benchmarks.timing import Work, peak_bytes, report, seconds, stepper
from kinpde.coefficients.vicsek_gci import gci_modes
from kinpde.core.splitting import Solver
from kinpde.grid.kinetic.published import collision_matrix
from kinpde.verify import smooth
from kinpde.verify.harness import build, kinetic_reference, observe, relative_l1
from kinpde.verify.kinetic import SMOOTH_LINE


def published_in_numpy(f: np.ndarray, sigma: float, h: float, courant: float) -> Work:
    """The implicit scheme of the paper's Appendix A on periodic f (x, y, θ), in NumPy."""
    n = f.shape[-1]
    theta, k = (np.arange(n) + 0.5) * 2 * np.pi / n, np.fft.fftfreq(n, 1 / n)
    cos, sin, waves = np.cos(theta), np.sin(theta), np.arange(1, n // 2)
    psi = np.sin(np.outer(theta, waves)) @ gci_modes(sigma, waves)
    basis = np.exp(1j * np.outer(theta, k) + cos[:, None] / (2 * sigma))
    kept = np.stack([np.ones(n), psi]) @ basis
    projection = np.eye(n) - kept.conj().T @ np.linalg.solve(kept @ kept.conj().T, kept)
    matrix = np.fft.ifftshift(collision_matrix(sigma, n))
    update = np.eye(n) + h * projection @ matrix @ np.linalg.inv(np.eye(n) - h * matrix)

    def step() -> None:
        mean = np.arctan2(f @ sin, f @ cos)[..., None]
        root, phase = np.exp(np.cos(theta - mean) / (2 * sigma)), np.exp(1j * k * (mean - theta[0]))
        g = root * np.fft.ifft((np.fft.fft(f / root) * phase) @ update.T * phase.conj()).real
        f[...] = g
        for axis, speed in enumerate((cos, sin)):
            upwind = np.where(speed > 0, np.roll(g, 1, axis), np.roll(g, -1, axis))
            f[...] += courant * np.abs(speed) * (upwind - g)

    return step


def run(options: Namespace) -> None:
    solver = build("periodic_wave", "kinetic", {"domain.cells": [256, 256]})
    f = observe(solver)["f"].copy(order="C")
    source, target = f.copy(), f.copy()
    numpy, two, one, copy = seconds(
        published_in_numpy(f, 0.2, 0.2, 0.6),
        stepper(solver),
        stepper(solver, 1),
        lambda: np.copyto(target, source),
    )
    report("256² × 32, a step on two threads, per unknown", 1e9 * two / f.size, "ns")
    report("  faster than the published scheme in NumPy", numpy / two, "×", at_least=25)
    report("  on two threads, in copies of f", two / copy, "copies")
    report("  on one thread, in copies of f", one / copy, "copies", at_most=4)
    _ten_times_the_size(solver)
    grid = "periodic_wave --solver kinetic --set output.f=true --set time.end=0.1 --"
    grid += " --set domain.cells=[724,724]"
    report(
        "peak memory of 724² × 32 with f stored",
        peak_bytes(*grid.split()) / (8 * 32 * (724**2 - 128**2)),
        "copies",
        at_most=1.5,
    )
    if options.released:
        _beside_the_release(options.released)
    _time_to_error()
    _commands()


def _ten_times_the_size(small: Solver) -> None:
    """At this size a copy of f no longer stays in the cache."""
    large = build("periodic_wave", "kinetic", {"domain.cells": [810, 810]})
    source, target = np.ones((2, 810, 810, 32))
    base, two, one, copy = seconds(
        stepper(small), stepper(large), stepper(large, 1), lambda: np.copyto(target, source)
    )
    report("810² × 32, cost per unknown against 256²", two / base / (810 / 256) ** 2, "×")
    report("  on one thread, in copies of f", one / copy, "copies")


def _beside_the_release(checkout: Path) -> None:
    for name, own in (("a smooth wave", {}), ("rough data", {"initial": {"kind": "uniform"}})):
        changes = {"domain.cells": [256, 256], **own}
        with released(checkout, "periodic_wave", "kinetic", changes) as old:
            then, now = seconds(old, stepper(build("periodic_wave", "kinetic", changes)))
        report(f"256² × 32, a step on {name}, against 1.0.0", now / then, "×", at_most=1.4)
    exact = smooth.kinetic(2.0, 0.2, 0.01)

    def present(changes: dict) -> tuple[float, np.ndarray]:
        built, began = build("periodic_wave", "kinetic", changes), time.perf_counter()
        built.advance(2.0)
        density = observe(built)["density"]
        return time.perf_counter() - began, density

    def soonest(name: str, cells: int, worker: Callable) -> float:
        while True:
            with worker(SMOOTH_LINE | {"model.epsilon": 0.01, "domain.cells": [cells]}) as work:
                if np.abs(work()[1] - smooth.cell_averages(exact, cells)).mean() < 1e-5:
                    taken = np.median([work()[0] for _ in range(9)])
                    report(f"smooth wave at ε = 0.01 to 1e-5: {name}, {cells} cells", taken, "s")
                    return taken
            cells = round(1.1 * cells)

    then = soonest("1.0.0", 1400, partial(released, checkout, "periodic_wave", "kinetic", end=2.0))
    now = soonest("now", 100, lambda changes: nullcontext(partial(present, changes)))
    report("  sooner by", then / now, "×", at_least=10)


def _time_to_error() -> None:
    reference, best = kinetic_reference("shock", 0.1), {}
    for target in (1e-3, 1e-4):
        for name in ("kinetic", "kinetic_implicit"):
            for cells in (400 * n for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 28, 32, 48)):
                solver = build(
                    "riemann_shock", name, {"model.epsilon": 0.1, "domain.cells": [cells]}
                )
                stepper(build("riemann_shock", name))()
                began = time.perf_counter()
                solver.advance(4.0)
                best[name] = time.perf_counter() - began
                if relative_l1(observe(solver)["density"], reference) < target:
                    break
            report(
                f"shock at ε = 0.1 to an error of {target:g}: {name}, {cells} cells",
                best[name],
                "s",
            )
        report("  the default is quicker by", best["kinetic_implicit"] / best["kinetic"], "×")


def _commands() -> None:
    def command(*arguments: str) -> Work:
        def call() -> None:
            with tempfile.TemporaryDirectory() as folder:
                line = [sys.executable, "-m", "kinpde.case", *arguments]
                subprocess.run(line, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        return call

    names = ("riemann_shock", "--list", "--help")
    for name, taken in zip(names, seconds(*map(command, names), rounds=3), strict=True):
        report(f"python -m kinpde.case {name}, once compiled", taken, "s")
