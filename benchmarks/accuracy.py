"""Time to a given error on a smooth periodic flow, beside a short spectral code in NumPy."""

import itertools
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy import fft, special

import kinpde
from benchmarks.timing import report, seconds

_END = 4.0
_SIDE = 10.0
_SIGMA = 0.2
_CASE = {
    "model": {"name": "vicsek", "sigma": _SIGMA},
    "domain": {"lower": [0, 0], "upper": [_SIDE] * 2, "boundary": ["periodic"] * 2},
    "initial": {
        "kind": "formula",
        "density": "1 + 0.3*sin(pi*x/5)*cos(pi*y/5)",
        "angle": "0.8 + 0.4*cos(pi*x/5) + 0.3*sin(pi*y/5)",
    },
}
Solve = Callable[[], np.ndarray]


def _ours(solver: str, cells: int, **keys: float) -> np.ndarray:
    changes = {"domain.cells": [cells] * 2, "solver": keys}
    simulation = kinpde.Simulation(_CASE, solver, changes, threads=1)
    simulation.run(_END)
    return simulation.density


def _numpy(cells: int, modes: int, steps: int) -> np.ndarray:
    """Collocation in space, moments ∫ e^(ikθ) f dθ, and Lawson's fourth-order Runge–Kutta."""
    x, y = np.ix_(*[(np.arange(cells) + 0.5) * (2 * np.pi / cells)] * 2)
    k = np.arange(modes + 1).reshape(-1, 1, 1)
    shape = special.ive(k, 1 / _SIGMA) / special.ive(0, 1 / _SIGMA)
    angle = 0.8 + 0.4 * np.cos(x) + 0.3 * np.sin(y)
    moments = (1 + 0.3 * np.sin(x) * np.cos(y)) * shape * np.exp(1j * k * angle)
    q_x, q_y = np.ix_(*[fft.fftfreq(cells, 1 / cells) * (2 * np.pi / _SIDE)] * 2)

    def rate(moments: np.ndarray) -> np.ndarray:
        wider = np.concatenate([moments[1:2].conj(), moments, 0 * moments[:1]])
        waves = fft.fft2(wider)
        flight = fft.ifft2((1j * q_x - q_y) / 2 * waves[:-2] + (1j * q_x + q_y) / 2 * waves[2:])
        mean = moments[1] / np.abs(moments[1])
        return k / 2 * (mean * wider[:-2] - mean.conj() * wider[2:]) - flight

    dt = _END / steps
    decay = np.exp(-_SIGMA * k**2 * dt / 2)
    for _ in range(steps):
        first = rate(moments)
        second = rate(decay * (moments + dt / 2 * first))
        third = rate(decay * moments + dt / 2 * second)
        fourth = rate(decay * (decay * moments + dt * third))
        middle = decay * (moments + dt / 6 * first) + dt / 3 * (second + third)
        moments = decay * middle + dt / 6 * fourth
    averaging = np.sinc(q_x * _SIDE / (2 * np.pi * cells)) * np.sinc(
        q_y * _SIDE / (2 * np.pi * cells)
    )
    return fft.ifft2(fft.fft2(moments[0].real) * averaging).real


def _error(density: np.ndarray, exact: np.ndarray) -> float:
    """The mean distance from the exact cell means, carried over to the same cells."""
    count = len(exact)
    k = fft.fftfreq(count, 1 / count)
    shifts = (np.arange(len(density)) + 0.5) / len(density) - 0.5 / count
    basis = (
        np.exp(2j * np.pi * np.outer(shifts, k)) * np.sinc(k / len(density)) / np.sinc(k / count)
    )
    return float(np.abs(density - (basis @ fft.fft2(exact) @ basis.T).real / exact.size).mean())


def _quickest(ladders: Iterable[Iterable[Solve]], exact: np.ndarray, error: float) -> Solve:
    """Of the first rung of each ladder that is accurate enough, the one that takes least time."""
    best = np.inf
    for ladder in ladders:
        for solve in ladder:
            began = time.process_time()
            with np.errstate(all="ignore"):
                found = _error(solve(), exact)
            spent = time.process_time() - began
            if found <= error and spent < best:
                best = spent
                quickest = solve
            if found <= error or spent > best:
                break
    return quickest


def run(options: Namespace) -> None:
    warnings.simplefilter("ignore", kinpde.Notice)
    exact = _numpy(56, 22, 400)
    searches = {
        1e-5: ((24,), (8, 9, 10, 11), (16, 20, 24, 30, 40), (1e-2, 1e-5)),
        1e-8: ((42, 48), (14, 16), (60, 80, 100, 130, 170), (1e-8, 3e-9)),
    }
    for error, (cells, modes, steps, tolerances) in searches.items():
        sizes = list(itertools.product(cells, modes))
        theirs = _quickest(
            ([partial(_numpy, n, m, s) for s in steps] for n, m in sizes), exact, error
        )
        fourier = partial(_ours, "kinetic_fourier")
        ladders = (
            [partial(fourier, n, n_theta=2 * m + 2, tolerance=t) for t in tolerances]
            for n, m in sizes
        )
        ours = _quickest(ladders, exact, error)
        own, other = seconds(ours, theirs, rounds=5)
        report(f"kinetic_fourier to an error of {error:g}, set-up included", 1e3 * own, "ms")
        report("  faster than spectral NumPy", other / own, "×", at_least=10)
    ladder = [partial(_ours, "kinetic", n, n_theta=24) for n in (128, 160, 192, 256, 320)]
    (own,) = seconds(_quickest([ladder], exact, 1e-5), rounds=1)
    report("kinetic to an error of 1e-05", 1e3 * own, "ms")
