import time
from pathlib import Path

import numpy as np
from scipy import special

import kinpde

ROOT = Path(__file__).parents[1]
SHOCK = "riemann_shock --no-plots --set domain.cells=[50]"


def assert_same_results(first, second, tolerance=0.0):
    first, second = kinpde.open(first), kinpde.open(second)
    assert set(first.axes) == set(second.axes)
    for name in first.axes:
        np.testing.assert_allclose(first[name], second[name], rtol=0, atol=tolerance, err_msg=name)


def wait_for_frames(path, count, process):
    """Block until a running process has stored so many frames."""
    while not (Path(path).exists() and len(kinpde.open(path).time) >= count):
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def from_file(path, **more):
    return {"initial": {"kind": "file", "path": str(path), **more}}


SIGMAS = 4.5


def line(model, initial, side=4.0, cells=40, boundary="periodic"):
    domain = {"lower": [0], "upper": [side], "cells": [cells], "boundary": [boundary]}
    return {"model": {"name": "vicsek", **model}, "domain": domain, "initial": initial}


ALIGNED = {"kind": "uniform", "angle": 0.0}
PEAKED = {"kind": "formula", "angle": 0, "concentration": 4}
ORDER = special.i1(4) / special.i0(4)  # the polarisation of that start
