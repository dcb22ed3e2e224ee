"""The solver that is spectral in space: its invariants, its files, and where it gives up."""

import warnings

import numpy as np
import pytest
from scipy import special

import kinpde
from kinpde.analysis.convergence import Study
from kinpde.case.plan import load_case
from kinpde.verify import smooth
from kinpde.verify.kinetic import SMOOTH_LINE
from tests.helpers import assert_same_results, from_file

SOLVER = "kinetic_fourier"
WAVE = {"domain.cells": [20, 18], "model.epsilon": 0.5, "time": {"end": 1, "save_every": 0.5}}


def test_free_flight_has_bessel_functions_in_every_axis():
    """Isotropic agents damp a wave by J₀(kt) on the circle, and by sin(kt)/kt on the sphere."""
    for axes, damping in ((2, special.j0), (3, lambda x: np.sin(x) / x)):
        phase = " + ".join(f"{n + 1}*{name}" for n, name in enumerate("xyz"[:axes]))
        case = {
            "model": {"name": "vicsek", "sigma": 0, "rate": 0},
            "domain": {
                "lower": [0] * axes,
                "upper": [2 * np.pi] * axes,
                "cells": [7, 8, 9][:axes],
                "boundary": ["periodic"] * axes,
            },
            "initial": {"kind": "formula", "density": f"2 + cos({phase})", "concentration": 0},
        }
        simulation = kinpde.Simulation(case, SOLVER, {"solver.tolerance": 1e-11})
        before = simulation.density - 2
        simulation.run(0.6)
        k = np.hypot.reduce(np.arange(1, axes + 1))
        np.testing.assert_allclose(simulation.density - 2, damping(0.6 * k) * before, atol=1e-9)
        centres = np.meshgrid(*(getattr(simulation, name) for name in "xyz"[:axes]), indexing="ij")
        shares = np.arange(1, axes + 1) / np.array(before.shape)
        points = np.cos(sum((n + 1) * x for n, x in enumerate(centres)))
        np.testing.assert_allclose(before, np.sinc(shares).prod() * points, atol=1e-13)


def test_it_keeps_mass_and_resumes_to_the_same_bits_on_any_threads():
    changes = WAVE | {"domain.cells": [64, 48], "output.f": True, "model.rate": "1 + flux"}
    whole = kinpde.run("periodic_wave", SOLVER, changes, out="whole", threads=1)[SOLVER]
    kinpde.run("periodic_wave", SOLVER, changes | {"time.end": 0.5}, out="parts", threads=2)
    kinpde.run("periodic_wave", SOLVER, changes, out="parts", threads=2, resume=True)
    assert_same_results(whole.path, f"parts/{SOLVER}.h5")
    assert abs(whole.diagnostics["mass_balance"]).max() < 1e-13
    np.testing.assert_allclose(2 * np.pi * whole.f.mean(axis=-1), whole.density, atol=1e-13)


def test_a_stored_frame_restarts_it_as_the_cell_means_that_it_holds():
    changes = WAVE | {"output.f": True, "solver.tolerance": 1e-10}
    whole = kinpde.run("periodic_wave", SOLVER, changes)[SOLVER]
    again = kinpde.Simulation("periodic_wave", SOLVER, changes | from_file(whole.path, time=0.5))
    again.run(0.5)
    np.testing.assert_allclose(again.density, whole.density[-1], atol=1e-9)


def test_it_stays_right_at_small_epsilon():
    changes = SMOOTH_LINE | {"model.epsilon": 0.01, "domain.cells": [48]}
    simulation = kinpde.Simulation("periodic_wave", SOLVER, changes)
    simulation.run(2)
    exact = smooth.cell_averages(smooth.vicsek_wave(0.01), 48)
    assert abs(simulation.density - exact).mean() < 1e-6


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"domain.boundary": ["periodic", "reflect"]}, "domain.boundary.*periodic.*solver kinetic"),
        (
            {"domain.walls": [{"shape": "disk", "centre": [5, 5], "radius": 1, "keep": "outside"}]},
            "walls.*kinetic",
        ),
        ({"solver.tolerance": 1e-15}, "solver.tolerance.*round-off"),
        ({"model.epsilon": 0}, "model.epsilon.*solver kinetic"),
    ],
)
def test_what_it_cannot_do_is_refused_with_a_remedy(changes, words):
    with pytest.raises(kinpde.InputError, match=words):
        kinpde.Simulation("periodic_wave", SOLVER, changes)


@pytest.mark.parametrize("density", ["1 + 0.9*sin(pi*x/5)", "0.01 + 5*(x < 5)"])
def test_a_flow_that_steepens_gets_its_notice_before_any_stop(density):
    domain = {"lower": [0], "upper": [10], "cells": [32], "boundary": ["periodic"]}
    start = {"kind": "formula", "density": density, "angle": "2*cos(pi*x/5)"}
    changes = {"domain": domain, "initial": start, "model.epsilon": 0.05, "time": None}
    with warnings.catch_warnings(record=True, action="always") as seen:
        try:
            kinpde.Simulation("periodic_wave", SOLVER, changes).run(6)
        except kinpde.RunError as error:
            assert "unphysical" in str(error)
    assert "unresolved_space" in [notice.message.code for notice in seen]


def test_converge_refines_its_tolerance():
    (run,) = load_case("periodic_wave").runs(SOLVER, WAVE)
    found = {refinement.key: refinement.error for refinement in Study(run).refinements()}
    assert found.keys() == {"domain.cells", "solver.n_theta", "solver.tolerance"}
    assert found["solver.tolerance"] < 1e-5
