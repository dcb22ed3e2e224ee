"""Compiled schemes against their NumPy twins. More stand beside each kernel."""

import numpy as np
import pytest

import kinpde
from kinpde.grid import phase_twin
from kinpde.grid.kinetic.generators import averaged_gci
from kinpde.grid.macro import twin as macro_twin
from kinpde.particles.flocks import twin as flock_twin
from kinpde.particles.flocks.plain_step import Align, ControlCurvature
from kinpde.verify.harness import build


@pytest.mark.parametrize("cells", [[23], [11, 14]])
@pytest.mark.parametrize(("turn", "tolerance"), [(0.2, 1e-13), (1.2, 2e-4)])
def test_the_default_macroscopic_step(cells, turn, tolerance):
    """Strong shocks read a table of 512 angles, whose error is (2π/512)²/σ at most."""
    rng, n = np.random.default_rng(0), len(cells)
    start = 1 + rng.random(cells), rng.uniform(-turn, turn, cells) + 1.5
    domain = {"lower": [0] * n, "upper": [10] * n, "cells": cells, "boundary": ["periodic"] * n}
    built = build("periodic_wave", "macro", {"domain": domain}, lambda *_: start)
    state, dt = built.state, built.solver.max_dt
    before = np.moveaxis(state.field.interior, -1, 0).copy()
    arguments = before, [dt * count / 10 for count in cells], state.coefficients
    expected = macro_twin.step(*arguments, averaged_gci(kinpde.Vicsek(sigma=0.2)))
    built.advance(dt)
    np.testing.assert_allclose(np.moveaxis(state.field.interior, -1, 0), expected, atol=tolerance)
    assert (abs(expected - macro_twin.step(*arguments, None)).max() > 0.01) == (turn > 1)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_alignment_of_particles(axes):
    domain = {"lower": [0] * axes, "upper": [4] * axes, "cells": [2] * axes}
    changes = {"domain": domain | {"boundary": ["periodic"] * axes}, "solver.particles": 300}
    built = build("vicsek_box", "particles", changes | {"model.epsilon": 0.7, "model.radius": 1})
    state = built.state
    x, heading = state.position.copy(), state.velocity.copy()
    x, heading = flock_twin.align(
        x, heading, flock_twin.mean_directions(x, heading, 1, 4), 0.1, 0.7
    )
    built.solver.operator(Align).advance(state, 0.1)
    np.testing.assert_allclose(state.position, (x % 4)[state.identities], atol=1e-12)
    np.testing.assert_allclose(state.velocity, heading[state.identities], atol=1e-12)


def test_curvature_control():
    model = {"name": "ptwa", "lam": 2.0, "alpha": 1e-30, "radius": 1.0}
    built = build("vicsek_box", "particles", {"model": model, "solver.particles": 300})
    state, sides = built.state, np.array(built.state.domain.sides)
    state.curvature[:] = curvature = np.random.default_rng(0).normal(size=300)
    mean = flock_twin.mean_directions(state.position, state.velocity, 1, sides)
    expected = flock_twin.control_curvature(state.velocity, curvature, mean, np.exp(-0.2))
    built.solver.operator(ControlCurvature).advance(state, 0.1)
    np.testing.assert_allclose(state.curvature, expected[state.identities], atol=1e-12)


def test_the_velocity_step_on_the_grid():
    model = {"cucker_smale": {"strength": 0.7, "gamma": 0}, "noise": 0.1, "frozen": True}
    changes = {"model": model, "domain.cells": [20], "solver.n_velocity": 30}
    built = build("cucker_smale_1d", "mean_field_grid", changes)
    state, dt = built.state, built.solver.max_dt
    f = expected = state.f.copy()
    for _ in range(2):
        rate = 0.7 * expected.sum() * state.dv * state.domain.cell_volume / state.initial_mass
        pull = rate * (expected @ state.v).sum() / expected.sum()
        expected = phase_twin.euler_step(expected, state.v, pull, rate, 0.1, dt)
    built.advance(dt)
    np.testing.assert_allclose(state.f, (f + expected) / 2, atol=1e-13)
