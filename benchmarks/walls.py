"""What curved walls cost."""

import time
from argparse import Namespace

from benchmarks.timing import report, seconds, stepper
from kinpde.verify.harness import build

BOX = {"domain.boundary": ["reflect", "reflect"]}


def _disk(side: float) -> dict[str, object]:
    return {
        "domain.walls": [
            {"shape": "disk", "centre": [side / 2] * 2, "radius": 0.49 * side, "keep": "inside"}
        ]
    }


def run(options: Namespace) -> None:
    grid = BOX | {"domain.cells": [512, 512]}
    for case, solver, changes, side in (
        ("periodic_wave", "kinetic", grid, 10),
        ("periodic_wave", "macro", grid, 10),
        ("vicsek_box", "particles", BOX | {"solver.dt": 0.01}, 100),
    ):
        built = build(case, solver, changes), build(case, solver, changes | _disk(side))
        plain, round_arena = seconds(*map(stepper, built))
        report(
            f"{solver}, a step in a disk against one in a box",
            round_arena / plain,
            "×",
            at_most=1.3,
        )
    for solver in ("kinetic", "macro"):
        times = []
        for walls in ({}, _disk(9.99)):
            began = time.perf_counter()
            build("periodic_wave", solver, BOX | {"domain.cells": [512, 512]} | walls)
            times.append(time.perf_counter() - began)
        report(f"{solver}, setting up the walls on 512²", times[1] - times[0], "s", at_most=2)
