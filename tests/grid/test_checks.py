"""Grid solvers are right, or say why they may not be."""

import json
from contextlib import nullcontext

import numpy as np
import pytest

import kinpde
from kinpde.case.plan import load_case
from kinpde.case.settings import shipped
from kinpde.verify import smooth
from kinpde.verify.harness import relative_l1, solve
from kinpde.verify.kinetic import SMOOTH_LINE
from tests.helpers import line


def riemann(sigma, left, right, cells=200):
    states = {"left": {"density": 1.0, "angle": left}, "right": {"density": 1.0, "angle": right}}
    return {"model.sigma": sigma, "initial": states, "domain.cells": [cells]}


@pytest.mark.filterwarnings("ignore::kinpde.Notice")
@pytest.mark.parametrize("problem", [riemann(0.03, 2.8, 0.2), riemann(0.05, 3.1, 0.05)])
def test_parting_streams_leave_a_vacuum_and_every_frame_is_physical(problem):
    result = kinpde.run("riemann_shock", "kinetic", problem)["kinetic"]
    assert result.density.min() >= 0
    assert (np.linalg.norm(result.flux, axis=-1) <= result.density + 1e-12).all()
    assert abs(result.diagnostics["mass_balance"]).max() < 1e-13
    resolved = solve("riemann_shock", "kinetic", 4.0, problem | {"solver.n_theta": 128})["density"]
    assert result.notices or relative_l1(result.density[-1], resolved) < 1e-3


@pytest.mark.parametrize("angles", [20, 26, 28, 36])
def test_walls_keep_the_mass_for_every_even_count_of_angles(angles):
    found = solve("vortex", "kinetic", 10.0, {"solver.n_theta": angles, "domain.cells": [20, 20]})
    assert abs(found["mass_balance"]) < 1e-13


def test_frames_at_every_step_cost_no_accuracy_and_hold_the_true_f():
    changes = SMOOTH_LINE | {"domain.cells": [400], "model.epsilon": 0, "time.save_every": 0.02}
    result = kinpde.run("periodic_wave", "kinetic", changes | {"output.f": True})["kinetic"]
    assert abs(result.density[-1] - smooth.cell_averages(smooth.vicsek_wave(0), 400)).mean() < 1e-5
    f, flux = result.f[-1], result.flux[-1] @ [1, 1j]
    law = np.exp(np.cos(result.theta - np.angle(flux)[:, None]) / 0.2)
    np.testing.assert_allclose(f / f.sum(1)[:, None], law / law.sum(1)[:, None], atol=1e-8)


class Idle(kinpde.Operator):
    def advance(self, state, dt):
        self.seen = np.sum(state.f if hasattr(state, "f") else state.density)


class Tumbles(kinpde.Operator):
    def advance(self, state, dt):
        mean = state.f.mean(axis=-1, keepdims=True)
        state.f[...] = mean + (state.f - mean) * np.exp(-0.5 * dt)


@pytest.mark.parametrize("solver", ["kinetic", "macro"])
def test_an_idle_operator_changes_no_bit(solver):
    plain = kinpde.run("riemann_shock", solver, {"domain.cells": [60]}, out="plain")[solver]
    idle = kinpde.run("riemann_shock", solver, {"domain.cells": [60]}, operators=[Idle()])[solver]
    np.testing.assert_array_equal(plain.flux, idle.flux)


@pytest.mark.parametrize("epsilon", [1.0, 0.01])
def test_a_users_operator_keeps_second_order(epsilon):
    changes = SMOOTH_LINE | {"model.epsilon": epsilon}
    found = [
        kinpde.run(
            "periodic_wave",
            "kinetic",
            changes | {"domain.cells": [n]},
            operators=[Tumbles()],
            out=str(n),
        )["kinetic"].density[-1]
        for n in (100, 200, 400)
    ]
    assert relative_l1(found[1], found[0]) > 3.5 * relative_l1(found[2], found[1])


class Drain(kinpde.Operator):
    def advance(self, state, dt):
        (state.f if hasattr(state, "f") else state.density)[3] = -1.0


@pytest.mark.parametrize("solver", ["kinetic", "kinetic_implicit", "macro"])
def test_an_unphysical_state_stops_the_run(solver):
    with pytest.raises(kinpde.RunError, match=r"unphysical by t = .* x = 0\.7.*negative density"):
        kinpde.run("riemann_shock", solver, {"domain.cells": [50]}, operators=[Drain()], out=".")
    kept = kinpde.open(f"{solver}.h5")
    assert (kept.status, kept.time.tolist()) == ("failed", [0])


COLLIDING = riemann(0.05, 0.3, 2.6)
HARSH = riemann(0.2, 0.0, 2.5, 50) | {
    "model": {"name": "ptwa", "lam": 1, "alpha": 0.5, "epsilon": 1}
}
DOUBTFUL = [
    ("riemann_shock", "kinetic", {"solver.n_theta": 12}, "raise solver.n_theta"),
    ("riemann_shock", "kinetic", {"model.epsilon": 1e3, "solver.n_theta": 16}, "solver.n_theta"),
    ("riemann_shock", "kinetic", riemann(0.03, 2.8, 0.2), "keeping the density positive"),
    ("riemann_shock", "kinetic", HARSH | {"solver.n_hermite": 4}, "raise solver.n_hermite"),
    ("riemann_shock", "macro", COLLIDING | {"solver.flux": "hlle"}, "half_range"),
    ("riemann_shock", "macro", COLLIDING | {"solver.flux": "roe"}, "half_range"),
    ("riemann_shock", "macro", COLLIDING | {"solver.flux": "roe"}, "piled up"),
    ("riemann_shock", "macro", COLLIDING | {"solver.c2": 0.95}, "leave out solver.c1"),
    ("riemann_shock", "macro", riemann(0.2, 0.0, np.pi), "head-on"),
    ("riemann_shock", "macro_path", {"domain.cells": [100]}, "use the solver macro"),
    (
        "relaxation",
        "kinetic_implicit",
        {
            "solver.projection": False,
            "solver.n_theta": 12,
            "solver.dt": 0.1,
            "model.sigma": 0.2,
            "time.end": 2000,
            "time.save_every": 1000,
        },
        "out of balance",
    ),
    (
        "cucker_smale_homogeneous",
        "mean_field_grid",
        {"model.propulsion": {"a": 4.0, "b": 0.01}, "solver.n_velocity": 50},
        "raise solver.max_speed",
    ),
]


@pytest.mark.parametrize(("case", "solver", "changes", "remedy"), DOUBTFUL)
def test_a_doubtful_run_gives_its_notice_once(case, solver, changes, remedy):
    with pytest.warns(kinpde.Notice) as given:
        result = kinpde.run(case, solver, changes)[solver]
    assert result.status == "complete"
    assert [str(w.message) for w in given] == [f"{solver}: {text}" for text in result.notices]
    assert 1 <= sum(remedy in text for text in result.notices) <= 2
    assert len({text[:20] for text in result.notices}) == len(result.notices)


def test_a_notice_reaches_stderr_the_table_and_the_file_also_on_reuse_and_resume(cli):
    command = (
        "riemann_shock --no-plots --solver kinetic --set solver.n_theta=16 --set model.epsilon=1e3"
    )
    for more in ("", "", "--resume --set time.end=5"):
        done = cli("case", command, more)
        (sentence,) = json.loads(kinpde.open("results/riemann_shock/kinetic.h5").attrs["notices"])
        assert (done.status, done.err) == (0, f"kinpde: notice: kinetic: {sentence}\n")
        assert sentence in done.out
    done = cli("sweep", command, "--seeds 1")
    assert done.err.count("notice") == 1


GRID_RUNS = [
    (name, run)
    for name in shipped("case")
    for run in load_case(name).runs()
    if run.recipe.level in ("kinetic", "macro")
]


@pytest.mark.parametrize(("name", "run"), GRID_RUNS, ids=[f"{n}-{r.label}" for n, r in GRID_RUNS])
def test_no_shipped_grid_run_gives_a_notice(name, run):
    end = {"time.end": min(run.problem.time.end, 30)}  # The long cases have calmed down by then.
    assert kinpde.run(run.table(), set=end)[run.label].notices == []


@pytest.mark.parametrize(
    "key, value, words",
    [
        ("initial.density", "0.01 + exp(-((x - 2)/0.01)**2)", "hold 69% of the mass"),
        ("initial.density", "abs(x - 2) < 0.16", "hold 125% of the mass"),
        ("initial.density", "1 + (abs(x - 2) < 0.01)", "initial.density has a peak"),
        ("initial.angle", "cos(20*pi*x)", "initial.angle has a peak"),
        ("model.speed", "abs(x - 2) > 0.01", "model.speed has a peak"),
        ("model.sigma", "0.2 + (abs(x - 2.05) < 0.01)", "model.sigma has a peak"),
        ("model.potential", {"kind": "formula", "value": "tanh(100*(x - 2))"}, "the force of"),
        ("model.potential", {"kind": "walls", "range": 0.04}, "shorter than a cell"),
        ("initial.density", "1 + (x < 2.03) + exp(-((x - 1)/0.1)**2)", None),
        ("initial.angle", "atan2(sin(x), cos(x))", None),
        ("model.speed", "where(x < 2.03, 1, x/4)", None),
    ],
)
def test_detail_between_the_centres_is_named(key, value, words):
    case = line({"sigma": 0.2}, {"kind": "formula", "angle": 0}, boundary="reflect")
    with pytest.warns(kinpde.Notice, match=words) if words else nullcontext():
        kinpde.Simulation(case, "kinetic", {key: value}).run(1e-3)


def test_a_crowd_that_short_kinetic_steps_trap_in_a_corner_gets_a_notice():
    case = {
        "model": {"name": "vicsek", "sigma": 0.2, "epsilon": 0},
        "domain": {
            "lower": [0, 0],
            "upper": [2, 2],
            "cells": [24, 24],
            "boundary": ["reflect"] * 2,
        },
        "initial": {"kind": "uniform", "angle": 0.6},
        "solver": {"cfl": 0.3},
    }
    with pytest.warns(kinpde.Notice) as notices:
        kinpde.Simulation(case, "kinetic").run(8)
    assert "spike" in [notice.message.code for notice in notices]


def test_a_crowd_that_rebounds_from_a_corner_in_macro_gets_a_notice():
    case = {
        "model": {"name": "vicsek", "sigma": 0.2},
        "domain": {
            "lower": [0, 0],
            "upper": [2, 2],
            "cells": [8, 8],
            "boundary": ["reflect"] * 2,
        },
        "initial": {"kind": "uniform", "angle": 0.75},
    }
    with pytest.warns(kinpde.Notice) as notices:
        kinpde.Simulation(case, "macro").run(4)
    assert [notice.message.code for notice in notices] == ["rebound"]
