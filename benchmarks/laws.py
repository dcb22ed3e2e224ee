"""What a formula law costs, beside the plain model and beside spectral NumPy."""

import io
import tempfile
import time
from argparse import Namespace
from contextlib import redirect_stdout

import numpy as np
from scipy import special

import kinpde
from benchmarks.timing import peak_bytes, report, seconds, stepper
from kinpde.__main__ import main
from kinpde.verify.harness import build
from kinpde.verify.smooth import cell_averages

LAW = {"model.rate": "2*flux/(1 + flux)"}
WHOLE = LAW | {"model.sigma": "0.3/(1 + density)", "model.speed": "1/(1 + density/4)"}
_END = 100.0


def band_in_numpy(nodes: int, angles: int) -> np.ndarray:
    """The density of `band` at t = 100: Fourier modes in x and θ, and integrating-factor RK4."""
    x, k = np.arange(nodes) * 50 / nodes, np.arange(angles // 2)[:, None]
    wave = 2j * np.pi * np.fft.fftfreq(nodes, 50 / nodes)
    density = 0.45 * (1 + 0.3 * np.sin(2 * np.pi * x / 50))
    # The start is even in θ, so its modes are real.
    c = density * special.ive(k, 1.0) / special.ive(0, 1.0)

    def change(c: np.ndarray) -> np.ndarray:
        below, above = np.vstack([c[1:2], c[:-1]]), np.vstack([c[1:], 0 * c[:1]])
        carried = np.fft.irfft(wave[: nodes // 2 + 1] * np.fft.rfft(below + above), nodes)
        return (k * c[1] / (1 + abs(c[1])) * (below - above) - carried) / 2

    steps = int(np.ceil(_END * np.pi * nodes / 50 / 2.5))
    dt = _END / steps
    decay = np.exp(-0.2 * k**2 * dt / 2)
    for _ in range(steps):
        p = change(c)
        q = change(decay * (c + dt / 2 * p))
        r = change(decay * c + dt / 2 * q)
        s = change(decay * (decay * c + dt * r))
        c = decay**2 * (c + dt / 6 * p) + dt / 6 * (2 * decay * (q + r) + s)
    return c[0]


def _band() -> None:
    exact = band_in_numpy(2048, 48)
    start = {"kind": "formula", "density": "0.45*(1 + 0.3*sin(pi*x/25))", "angle": 0}

    def ours(cells: int) -> np.ndarray:
        changes = {"domain.cells": [cells], "initial": start | {"concentration": 1}, "time": None}
        simulation = kinpde.Simulation("band", "kinetic", changes | {"solver.n_theta": 16})
        simulation.run(_END)
        return simulation.density

    for wanted in (1e-2, 1e-3):
        sizes = [round(64 * 2 ** (n / 2) / 8) * 8 for n in range(12)]
        cells = next(
            n for n in sizes if abs(ours(n) - cell_averages(exact, n)).mean() < 0.45 * wanted
        )
        coarse = cell_averages(exact, 2048)
        nodes = next(
            n
            for n in sizes
            if abs(cell_averages(band_in_numpy(n, 16), 2048) - coarse).mean() < 0.45 * wanted
        )
        numpy, own = seconds(
            lambda n=nodes: band_in_numpy(n, 16), lambda n=cells: ours(n), rounds=3
        )
        report(
            f"the band to {wanted:g}: {cells} cells against {nodes} nodes in NumPy",
            numpy / own,
            "×",
            at_least=30,
        )


def run(options: Namespace) -> None:
    grid = {"domain.cells": [256, 256]}
    built = [build("periodic_wave", "kinetic", grid | law) for law in ({}, LAW, WHOLE)]
    for threads in (1, 2):
        plain, rate, whole = seconds(*(stepper(each, threads) for each in built))
        report(
            f"256² × 32 on {threads} threads, a formula for the rate", rate / plain, "×", at_most=2
        )
        report("  and for σ and the speed too", whole / plain, "×", at_most=2)
    crowd = {"solver.particles": 10**6, "domain.upper": [500.0, 500.0], "model.radius": 1.0}
    built = [build("vicsek_box", "particles", crowd | law) for law in ({}, LAW, WHOLE)]
    plain, rate, whole = seconds(*map(stepper, built))
    report("10⁶ particles, a formula for the rate", rate / plain, "×", at_most=1.5)
    report("  and for σ and the speed too", whole / plain, "×", at_most=1.5)
    line = ["periodic_wave", "--solver", "kinetic", "--set", "time.end=0.1"]
    line += [word for key, text in WHOLE.items() for word in ("--set", f"{key}={text}")]
    size = peak_bytes(*line, "--", "--set", "domain.cells=[724,724]")
    report("peak memory with all three", size / (8 * 32 * (724**2 - 128**2)), "copies", at_most=2)
    began, vary = (
        time.perf_counter(),
        "--vary initial.density=0.2:1.5:50 --vary model.sigma=0.1:0.5:50",
    )
    with tempfile.TemporaryDirectory() as out, redirect_stdout(io.StringIO()):
        assert main(["stability", "band", *vary.split(), "--out", out]) == 0
    report("a 50 × 50 phase diagram", time.perf_counter() - began, "s", at_most=60)
    _band()
    _stepping()


def _stepping() -> None:
    for solver in ("kinetic", "macro"):
        changes = {"domain.cells": [64], "time": {"end": 1e6, "save_every": 1e5}}
        stepped, whole = (kinpde.Simulation("riemann_shock", solver, changes) for _ in range(2))
        length = 1000 * whole._solver.max_dt
        by_hand, inside = seconds(
            lambda s=stepped: [s.step() for _ in range(1000)],
            lambda s=whole, t=length: s.run(s.time + t),
        )
        report(
            f"{solver} on 64 cells, step() over a step inside run()",
            by_hand / inside,
            "×",
            at_most=1.2,
        )
