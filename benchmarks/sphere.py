"""Three axes with headings on the sphere, against the plane."""

from argparse import Namespace

import numpy as np

from benchmarks.timing import Work, peak_bytes, report, seconds, stepper
from kinpde.coefficients.sphere_gci import generator_bands
from kinpde.grid.kinetic.twin import collide_on_sphere, sweep
from kinpde.grid.velocity.sphere import Sphere
from kinpde.verify.harness import build


def _cube(cells: int) -> dict[str, object]:
    box = {"lower": [0] * 3, "upper": [10] * 3, "cells": [cells] * 3, "boundary": ["periodic"] * 3}
    return {"domain": box, "model.components": 3}


def _numpy_collision(f: np.ndarray, sphere: Sphere, sigma: float, half: float) -> np.ndarray:
    """The Cayley step for f (node, cell) about its own flux. Ours also searches for the frame."""
    basis, top, rows = sphere.basis, sphere.degree, np.arange((sphere.degree + 1) ** 2)
    project, degree = basis.T * sphere.weights, np.sqrt(rows).astype(int)
    order = rows - degree * (degree + 1)
    exchange = project @ basis[sphere.find(sphere.velocities[:, [0, 2, 1]])]
    x, y, z = (sphere.velocities.T * sphere.weights) @ f
    angles = np.array([np.arctan2(y, x), -np.arctan2(np.hypot(x, y), z)])
    multiples = np.arange(-top, top + 1)[:, None] * angles[:, None]
    cos, sin = np.cos(multiples)[:, order + top], np.sin(multiples)[:, order + top]

    def turned(modes: np.ndarray, which: int, sense: int) -> np.ndarray:
        return cos[which] * modes + sense * sin[which] * modes[rows - 2 * order]

    generator = np.zeros((len(rows),) * 2)
    for m in range(-top, top + 1):
        own = rows[order == m]
        below, middle, above = generator_bands(degree[own], m, sigma)
        generator[np.ix_(own, own)] = (
            np.diag(below[1:], -1) + np.diag(middle) + np.diag(above[:-1], 1)
        )
    identity, modes = np.eye(len(rows)), project @ f
    cayley = np.linalg.solve(identity - half * generator, identity + half * generator)
    new = turned(exchange @ turned(modes, 0, 1), 1, 1)
    new = turned(exchange @ turned(exchange @ cayley @ exchange @ new, 1, -1), 0, -1)
    rate = half * sigma * (top + 1) * (top + 2)
    kept = (1 - rate) / (1 + rate)
    return kept * f + basis @ (new - kept * modes)


def _numpy_step(sphere: Sphere) -> Work:
    """A step on 32³ cells, whose collision is first held against the tested twin."""
    f = np.random.default_rng(0).random((sphere.size, 32, 32, 32))
    one = f[:, 0, 0, :1]
    flux = (sphere.weights * one[:, 0]) @ sphere.velocities
    exact, _ = collide_on_sphere(one[:, 0], sphere, flux / np.linalg.norm(flux), 0.2, 0.1, 0.1)
    np.testing.assert_allclose(_numpy_collision(one, sphere, 0.2, 0.1)[:, 0], exact, atol=1e-12)

    def step() -> None:
        moved = f.copy()
        for part in moved:
            for axis in range(3):
                part += sweep(part, 0.5, axis)
        _numpy_collision(moved.reshape(sphere.size, -1), sphere, 0.2, 0.1)

    return step


def run(options: Namespace) -> None:
    space = build("periodic_wave", "kinetic", _cube(32))
    plane = build("periodic_wave", "kinetic", {"domain.cells": [256, 256]})
    headings = len(space.state.nodes)
    three, two = seconds(stepper(space), stepper(plane))
    (numpy,) = seconds(_numpy_step(space.state.space), rounds=3)  # Its BLAS threads spin on.
    report("kinetic, faster than vectorised NumPy", numpy / three, "×", at_least=20)
    three, two = three / (32**3 * headings), two / (256**2 * 32)
    report(f"kinetic on 32³ × {headings}, a step per unknown", 1e9 * three, "ns")
    report("  against 256² × 32", three / two, "×", at_most=5)
    space = build("periodic_wave", "macro", _cube(128))
    plane = build("periodic_wave", "macro", {"domain.cells": [1448, 1448]})
    three, two = seconds(stepper(space), stepper(plane), rounds=3)
    report("macro on 128³, a step per cell", 1e9 * three / 128**3, "ns")
    report("  against as many cells in the plane", three / two, "×", at_most=2)
    line = f"flock_in_a_box --solver kinetic --set solver.headings={headings} --set time.end=0.05"
    size = peak_bytes(
        *line.split(), "--set", "domain.cells=[4,4,4]", "--", "--set", "domain.cells=[64,64,64]"
    )
    report("peak memory of kinetic on 64³", size / (8 * headings * 64**3), "copies", at_most=1.5)
