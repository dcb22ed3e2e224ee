"""Three axes with headings on the sphere, against the plane."""

from argparse import Namespace

import numpy as np

from benchmarks.timing import peak_bytes, report, seconds, stepper
from kinpde.grid.kinetic.twin import sweep
from kinpde.verify.harness import build


def _cube(cells: int) -> dict[str, object]:
    box = {"lower": [0] * 3, "upper": [10] * 3, "cells": [cells] * 3, "boundary": ["periodic"] * 3}
    return {"domain": box, "model.components": 3}


def run(options: Namespace) -> None:
    space = build("periodic_wave", "kinetic", _cube(32))
    plane = build("periodic_wave", "kinetic", {"domain.cells": [256, 256]})
    headings = len(space.state.nodes)
    f = np.random.default_rng(0).random((headings, 32, 32, 32))
    three, two, numpy = seconds(
        stepper(space),
        stepper(plane),
        lambda: [sweep(part, 0.5, axis) for part in f for axis in range(3)],
        rounds=3,
    )
    report("kinetic, faster than its transport alone in NumPy", numpy / three, "×")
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
