"""Three components and three axes: invariants, the cube's symmetry, restarts and refusals."""

import itertools
import os

import numpy as np
import pytest

import kinpde
from kinpde import Simulation
from kinpde.grid.kinetic.twin import collide_on_sphere
from kinpde.grid.stencils import ball_stencil
from kinpde.verify.harness import build, observe, solve
from tests.helpers import ALIGNED, assert_same_results, from_file

quiet = pytest.mark.filterwarnings("ignore::kinpde.Notice")


def cube(cells, boundary="reflect", **model):
    n = len(cells)
    sides = [boundary] * n if isinstance(boundary, str) else boundary
    return {
        "model": {"name": "vicsek", "sigma": 0.4, "components": 3, "radius": 0.5, **model},
        "domain": {"lower": [0] * n, "upper": [2] * n, "cells": cells, "boundary": sides},
    }


@pytest.mark.parametrize("h", [0.01, 1.0, 100.0])
def test_the_collision_matches_its_twin_and_keeps_mass_and_both_gcis(h):
    state = build(cube([11], epsilon=1 / h), "kinetic").state
    rng, space = np.random.default_rng(0), state.space
    heading = np.r_[rng.normal(size=(9, 3)), [[0, 0, 1], [0, 0, -1]]]
    f = space.von_mises(
        np.ones(11), heading / np.linalg.norm(heading, axis=1)[:, None], np.array(2.5)
    )
    f *= 1 + 0.1 * rng.random(f.shape) * (np.arange(11) < 9)[:, None]
    state.f[...] = f
    state.lag.owed[...] = 0.4
    state.lag.collide(0.0, 0.6, will_lag=True)
    flux = state.arrays.moments.interior[:, 1:4]
    for old, new, frame in zip(f, state.field.interior, flux, strict=True):
        expected, gcis = collide_on_sphere(
            old, space, frame / np.linalg.norm(frame), 0.4, 0.4 * h, 0.6 * h
        )
        np.testing.assert_allclose(new, expected, atol=1e-12)
        assert abs(space.weights * (new - old) @ np.c_[gcis, np.ones(space.size)]).max() < 1e-12


SYMMETRIES = [
    np.eye(3)[list(order)] * signs
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


@pytest.mark.parametrize("solver", ["kinetic", "macro"])
@pytest.mark.parametrize("number", [1, 11, 21, 28, 38, 47])
def test_a_symmetry_of_the_cube_turns_the_result(solver, number):
    found, matrix = [], SYMMETRIES[number]
    for turn in (np.eye(3), matrix):

        def start(*points, turn=turn):
            x, y, z = np.moveaxis((np.stack(points, axis=-1) - 1) @ turn, -1, 0)
            density = 1 + 0.5 * np.sin(2 * x + y) * (z > 0.2)
            flux = np.stack([0.3 + 0.2 * y, 0.3 * np.cos(2 * z), 0.2 * x * y], axis=-1) @ turn.T
            return {"density": density, "flux": density[..., None] * flux}

        found.append(solve(cube([6] * 3, epsilon=0.1), solver, 1.0, None, start))
    index = ((np.indices([6] * 3).reshape(3, -1).T - 2.5) @ matrix.T + 2.5).astype(int)
    expected = found[0]["flux"].reshape(-1, 3) @ matrix.T
    np.testing.assert_allclose(found[1]["flux"][tuple(index.T)], expected, atol=1e-11)


@quiet
@pytest.mark.parametrize("seed", range(16))
def test_random_problems_keep_mass_and_a_physical_state(seed):
    rng, axes = np.random.default_rng(seed), 1 + seed % 3
    solver = "macro" if seed % 4 == 3 else "kinetic"
    sides = [
        "periodic",
        "reflect",
        "outflow",
        {"kind": "inflow", "density": 2, "angle": 1, "elevation": "t"},
    ]
    sides += ["diffuse"] * (solver == "kinetic")
    model = {"sigma": 10 ** rng.uniform(-1, 0.3), "epsilon": [1, 0.01, 0][seed % 5 % 3]}
    if solver == "kinetic" and seed % 2:
        model |= {"rate": "flux/(1 + flux)", "speed": "1/(1 + density/9)", "tumble": 0.1}
    case = cube(
        [[40], [9, 10], [5, 6, 7]][axes - 1],
        [sides[rng.integers(len(sides))] for _ in range(axes)],
        **model,
    )
    case["initial"] = {
        "kind": "formula",
        "density": f"where(x < 1, 3, {seed % 2})",
        "angle": f"{seed}*floor(2*x)",
    }
    result = Simulation(case, solver, {"initial.elevation": "floor(3*x)"}).record(1.5, 0.25)
    assert abs(result.diagnostics["mass_balance"]).max() < 1e-11
    assert (np.linalg.norm(result.flux, axis=-1) <= result.density + 1e-9).all()


@pytest.mark.parametrize(
    ("solver", "more"), [("kinetic", {}), ("macro", {}), ("macro", {"solver.flux": "roe"})]
)
@pytest.mark.parametrize("axis", range(3))
@quiet
def test_a_wave_along_any_axis_equals_that_on_a_line(solver, more, axis):
    def start(*points):
        x = points[axis if len(points) == 3 else 0]
        flux = np.stack([0.3 + 0.1 * np.sin(3 * x), 0.2 * np.cos(x), 0.1 + 0 * x], axis=-1)
        return {
            "density": 1 + 0.3 * np.sin(x),
            "flux": np.roll(flux, axis * (len(points) == 3), -1),
        }

    more = more | {"solver.dt": 0.01}
    line = solve(cube([13], "outflow"), solver, 0.5, more, start)
    cells, sides = np.roll([13, 3, 2], axis), np.roll(["outflow", "periodic", "periodic"], axis)
    found = solve(cube(cells.tolist(), sides.tolist()), solver, 0.5, more, start)
    np.testing.assert_allclose(
        np.moveaxis(found["density"], axis, 0)[:, 1, 1], line["density"], atol=1e-11
    )
    assert found["outflow"] == pytest.approx(4 * line["outflow"])


@pytest.mark.parametrize("cells", [[40], [30, 9], [8, 12, 20]])
def test_the_balls_stencil_has_its_mass_and_variance(cells):
    domain = kinpde.Domain(**cube(cells)["domain"])
    shares = ball_stencil(domain, 0.5)
    for axis, step in enumerate(domain.spacing):
        offsets = step * (np.arange(shares.shape[axis]) - shares.shape[axis] // 2)
        assert (np.moveaxis(shares, axis, -1) @ np.c_[offsets**0, offsets**2]).reshape(-1, 2).sum(
            0
        ) == pytest.approx([1, 0.05])


@quiet
def test_storing_resuming_restarting_and_drawing():
    case = cube([5, 4, 6]) | {"initial": {"kind": "formula", "angle": "x", "elevation": "y - z"}}
    case |= {"time": {"end": 0.4, "save_every": 0.2}, "output": {"f": True, "particles": True}}
    solvers = ["kinetic", "macro", "particles"]
    results = kinpde.run(case, solvers, out="whole", threads=1)
    kinpde.run(case, solvers, {"time.end": 0.2}, out="parts")
    for name, result in kinpde.run(case, solvers, out="parts", resume=True).items():
        assert_same_results(result.path, results[name].path)
        for target in solvers:
            assert observe(build(case, target, from_file(result.path)))["mass"] == pytest.approx(8)
    kinetic = results["kinetic"]
    np.testing.assert_allclose(
        kinetic.f * kinetic.weights @ kinetic.nodes, kinetic.flux, atol=1e-13
    )
    finer = observe(build(case, "kinetic", from_file(kinetic.path) | {"solver.headings": 300}))
    np.testing.assert_allclose(finer["flux"], kinetic.flux[-1], atol=1e-12)
    assert kinetic.to_xarray().f.dims == ("time", "x", "y", "z", "node")
    assert kinpde.post.compare(results, "flux").l1["particles"][-1] < 0.4
    assert (
        len(kinpde.post.plot(results, ["slice_yz", "map", "distribution", "elevation"]).axes) >= 8
    )
    assert kinpde.post.export(kinetic, "vtk")[0].exists()


@pytest.mark.parametrize(
    ("solver", "changes", "words"),
    [
        ("kinetic", {"solver.headings": 26, "model.sigma": 0.1}, "too few.*use at least 110"),
        ("kinetic", {"domain.cells": [2000] * 3}, r"needs .* GiB.*\[\d+, \d+, \d+\] would fit"),
        ("kinetic", {"solver.n_theta": 64}, "set solver.headings"),
        ("kinetic", {"model.components": 2}, "must be 3"),
        ("kinetic", {"model.spin": 1}, "model.spin"),
        ("particles", {"model.symmetry": "nematic"}, "model.symmetry"),
        (
            "kinetic",
            {"domain.walls": [{"shape": "disk", "centre": [1, 1], "radius": 1, "keep": "inside"}]},
            "two axes",
        ),
        ("kinetic_implicit", {}, "model.components"),
        ("macro_path", {}, "model.components"),
    ],
)
def test_refusals(solver, changes, words):
    with pytest.raises(kinpde.InputError, match=words):
        kinpde.run(cube([4] * 3) | {"time": {"end": 1}}, solver, changes)
    assert not os.listdir()


def test_nematic_order_on_the_sphere():
    case = {"model": {"name": "vicsek", "sigma": 0.5, "rate": 2, "components": 3}}
    run = kinpde.Simulation(case | {"initial": ALIGNED}, "kinetic")
    exact = 1 - 3 / 4 * (1 / np.tanh(4) - 1 / 4)
    assert run.diagnostics["nematic_order"] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("radius", [0.5, 0.75, 1.3])
def test_the_ball_of_neighbours_is_its_own_mirror_image(radius):
    domain = kinpde.Domain(**cube([8, 6, 4])["domain"])
    shares = ball_stencil(domain, radius)
    for axis in range(3):
        np.testing.assert_allclose(shares, np.flip(shares, axis), rtol=0, atol=1e-15)
