"""How the speed of a shock depends on the scheme, beside the kinetic limit."""

from argparse import Namespace

import numpy as np

from kinpde.verify.harness import build, observe

SCHEMES = {
    "kinetic, ε = 0": ("kinetic", {"model.epsilon": 0}),
    "macro": ("macro", {}),
    "macro, HLLE, order 2": ("macro", {"solver.flux": "hlle"}),
    "macro, Roe, order 2": ("macro", {"solver.flux": "roe"}),
    "macro, Roe, order 1": ("macro", {"solver.flux": "roe", "solver.order": 1}),
    "macro_path, order 2": ("macro_path", {}),
}
STRONG = {"left": {"density": 0.5, "angle": 1.0}, "right": {"density": 3.0, "angle": 2.0}}
SHOCKS = {"shock": ("riemann_shock", {}), "strong": ("riemann_shock", {"initial": STRONG})}
SHOCKS["contact"] = "riemann_contact", {}


def _position(density: np.ndarray) -> float:
    """The centroid of the steepest rise."""
    rises = np.diff(density)
    near = rises.argmax() + np.arange(-12, 13)
    return 10 / len(density) * (near + 1) @ rises[near] / rises[near].sum()


def run(options: Namespace) -> None:
    print(
        f"  {'speed from t = 2 to 4, 3,200 cells':<36}" + "".join(f"{name:>10}" for name in SHOCKS)
    )
    for label, (solver, own) in SCHEMES.items():
        speeds = []
        for case, states in SHOCKS.values():
            built, places = build(case, solver, {"domain.cells": [3200], **own, **states}), []
            for _ in range(2):
                built.advance(2.0)
                places.append(_position(observe(built)["density"]))
            speeds.append((places[1] - places[0]) / 2)
        print(f"  {label:<36}" + "".join(f"{speed:>10.4f}" for speed in speeds), flush=True)
