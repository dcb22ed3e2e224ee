"""Alignment laws: random problems, symmetries, restarts, refusals, stability and its commands."""

from itertools import pairwise
from pathlib import Path

import numba
import numpy as np
import pytest
from scipy import integrate

import kinpde
from kinpde import Simulation
from kinpde.__main__ import main
from kinpde.models.closure import closure
from kinpde.models.law import Law
from kinpde.models.terms.noise import Noise
from kinpde.models.terms.tumble import Tumble
from kinpde.verify.harness import build, observe, relative_l1, solve
from kinpde.verify.laws import WAVE, line
from tests import helpers
from tests.helpers import assert_same_results, from_file

CHOICES = {
    "rate": [
        0,
        1,
        3.0,
        "flux",
        "flux/(1 + flux)",
        "flux**2/density",
        "2/(1 + density)",
        "1 + sin(x + t)",
    ],
    "sigma": [0.05, 0.3, 2.0, "1/(1 + flux)", "0.1 + density/(1 + density)"],
    "speed": [1, 1, 0.3, 2.5, "exp(-density)", "0.2 + tanh(flux)", "1 + cos(x)", "2*t"],
    "symmetry": ["polar", "polar", "nematic"],
    "tumble": [0, 0, 0.5],
    "spin": [0, 0, -2.0],
    "epsilon": [1, 0.1, 1e-3, 1e-8],
    "potential": [None, None, {"kind": "formula", "value": "2*sin(x - t)"}],
}


def random_problem(seed):
    rng = np.random.default_rng(seed)
    model = {key: values[rng.integers(len(values))] for key, values in CHOICES.items()}
    axes, (left, right) = 1 + seed % 2, 10 ** rng.uniform(-2, 1, 2) * [1, seed % 5 > 0]
    side = str(rng.choice(["periodic", "reflect"]))
    domain = {"lower": [0] * axes, "upper": [5] * axes, "boundary": [side] * axes}
    initial = {"density": f"where(x < 2, {left}, {right})", "angle": f"{rng.normal()}*floor(x)"}
    case = line(model | {"radius": 0.5}, 1, **initial, concentration=rng.uniform(0, 8))
    case["domain"] = domain | {"cells": [[60], [14, 11]][axes - 1]}
    return case, {"solver.n_theta": 2 * int(rng.integers(17, 25)), "solver.nonlocal": seed % 7 == 0}


@pytest.mark.filterwarnings("ignore::kinpde.Notice")
@pytest.mark.parametrize("seed", range(40))
def test_any_law_keeps_mass_and_a_physical_state(seed):
    case, changes = random_problem(seed)
    result = Simulation(case, "kinetic", changes).record(2, 0.5)
    speed, peak = getattr(result, "speed", 1), result.density[0].max()
    assert abs(result.diagnostics["mass_balance"]).max() < 1e-11
    assert (np.linalg.norm(result.flux, axis=-1) <= speed * (result.density + 1e-9 * peak)).all()
    assert result.density.min() > -1e-9 * peak


FULL = {
    "rate": "flux",
    "sigma": "0.3/(1 + density)",
    "speed": "1/(1 + flux)",
    "tumble": 0.1,
    "radius": 1,
}
SQUARE = {"lower": [-5, -5], "upper": [5, 5], "cells": [12, 12], "boundary": ["reflect"] * 2}


@pytest.mark.parametrize("symmetry", ["polar", "nematic"])
def test_a_quarter_turn_turns_the_result(symmetry):
    found = []
    for x, y, turn in (("x", "y", 0), ("y", "(-x)", np.pi / 2)):
        model = FULL | {"symmetry": symmetry, "spin": 0.3}
        model["potential"] = {"kind": "formula", "value": f"sin({x}/3)*{y}/5"}
        case = line(model, 1, density=f"1 + 0.5*sin({x} + {y}/2)", angle=f"{x}/3 + {turn}")
        found.append(solve(case | {"domain": SQUARE}, "kinetic", 2.0)["density"])
    np.testing.assert_allclose(np.rot90(found[0]), found[1], atol=1e-7)


def test_a_varying_speed_is_second_order_in_the_plane():
    model = {"speed": "1 + 0.4*sin(pi*(x + 2*y)/5)/(1 + density)", "rate": "flux", "epsilon": 0.1}
    case = line(model, 1, density="1 + 0.3*sin(pi*x/5)*cos(pi*y/5)", angle="0.8 + 0.3*cos(pi*y/5)")
    case["domain"] = SQUARE | {"boundary": ["periodic"] * 2}
    runs = [solve(case, "kinetic", 1.0, {"domain.cells": [n, n]})["density"] for n in (32, 64, 128)]
    errors = [relative_l1(fine, coarse) for coarse, fine in pairwise(runs)]
    assert np.log2(errors[0] / errors[1]) > 1.85


@pytest.mark.filterwarnings("ignore::kinpde.Notice")
@pytest.mark.parametrize(
    ("solver", "model", "more"),
    [
        ("kinetic", FULL | {"spin": 0.2, "rate": "flux + t"}, {}),
        ("kinetic", FULL | {"symmetry": "nematic"}, {"solver.nonlocal": True}),
        (
            "particles",
            FULL | {"symmetry": "nematic"},
            {"solver.particles": 500, "output.particles": True},
        ),
        ("macro", {"rate": "2/(1 + density)"}, {}),
    ],
)
def test_resuming_looking_and_threads_change_no_bit(solver, model, more):
    case = line(model, 40) | {"time": {"end": 1.0, "save_every": 0.5}}
    (whole,) = kinpde.run(case, solver, more, out="whole", threads=1).values()
    kinpde.run(case, solver, more | {"time.end": 0.5}, out="parts")
    assert_same_results(
        whole.path, kinpde.run(case, solver, more, out="parts", resume=True)[solver].path
    )
    simulation = Simulation(case, solver, more)
    simulation.add_callback(lambda sim: sim.flux)
    simulation.run()
    np.testing.assert_array_equal(simulation.flux, whole.flux[-1])


@pytest.mark.parametrize("solver", ["kinetic", "particles"])
def test_a_new_formula_compiles_nothing(solver):
    simulation = Simulation(line(FULL, 40), solver)
    simulation.run(0.2)
    with numba.core.event.install_recorder("numba:compile") as compiles:
        simulation.set(
            {"model.rate": "tanh(density*flux)", "model.speed": lambda x: 1 + np.sin(x) ** 2}
        )
        simulation.run(0.4)
    assert not compiles.buffer


@pytest.mark.parametrize("solver", ["kinetic", "particles", "macro"])
def test_the_flux_carries_the_speed_and_a_restart_takes_it_out(solver):
    case = line({"speed": 2.5, "radius": 0.5}, 5, density=2, angle=0) | {"time": {"end": 0.01}}
    (result,) = kinpde.run(case, solver).values()
    order, error = kinpde.coefficients.vicsek(0.2).c1, 0.01 if solver == "particles" else 1e-9
    assert result.flux[0, :, 0].mean() == pytest.approx(5 * order, rel=error)
    assert result.diagnostics["polarisation"][0] == pytest.approx(order, rel=error)
    again = observe(build(case, "kinetic", from_file(result.path, frame=0)))
    assert again["polarisation"] == pytest.approx(order, rel=error)


@pytest.mark.parametrize("solver", ["kinetic", "particles"])
def test_an_angle_means_the_nematic_equilibrium(solver):
    case = line({"symmetry": "nematic", "rate": "flux", "radius": 0.5}, 5, density=1.6, angle=0.3)
    found, error = observe(build(case, solver)), 0.04 if solver == "particles" else 1e-5
    assert found["nematic_order"] == pytest.approx(0.8314620248, abs=error)
    assert found["polarisation"] < error
    assert np.angle(found["nematic"].sum(axis=0) @ [1, 1j]) == pytest.approx(0.6, abs=error)


@pytest.mark.parametrize("solver", ["kinetic", "particles"])
@pytest.mark.parametrize(
    ("key", "text"),
    [("sigma", "0.5 - t*x/10"), ("speed", "sqrt(0.5 - t*x/10)"), ("speed", "1/(0.55 - t)")],
)
@pytest.mark.filterwarnings("ignore::kinpde.Notice")
def test_a_formula_that_leaves_its_range_stops_the_run(solver, key, text):
    case = line({key: text, "radius": 0.5}, 50) | {"time": {"end": 2, "save_every": 0.25}}
    with pytest.raises(kinpde.RunError, match=rf"at t = 0\.\d+.*model\.{key}.*(x =|at \[)"):
        kinpde.run(case, solver, {"solver.particles": 200} if solver == "particles" else None)
    result = kinpde.open(f"results/case/{solver}.h5")
    assert result.status == "failed"
    assert len(result.time) >= 2 and np.isfinite(result.flux).all()


@pytest.mark.parametrize("solver", ["kinetic", "particles"])
def test_a_growing_speed_shortens_the_step(solver):
    simulation = Simulation(
        line({"speed": "1 + 20*t", "radius": 0.5}, 100),
        solver,
        {"solver.dt": 0.05} | ({"solver.particles": 100} if solver == "particles" else {}),
    )
    simulation.run(1)
    before = simulation.steps
    simulation.run(2)
    assert simulation.steps - before > max(100, 2 * before)


@pytest.mark.parametrize(
    ("solver", "model", "words"),
    [
        ("macro", {"symmetry": "nematic"}, "model.symmetry.*use the solver kinetic"),
        ("macro", {"spin": 1}, "model.spin"),
        ("macro", {"rate": 0}, "model.rate"),
        ("macro", {"speed": "1 + t"}, "model.speed.*depends on t"),
        ("macro", {"rate": "flux"}, "not hyperbolic.*use the solver kinetic"),
        ("macro", {"rate": "flux", "sigma": 0.4}, "ordering threshold.*use the solver kinetic"),
        ("kinetic_implicit", {"tumble": 1}, "model.tumble"),
        ("kinetic_explicit", {"sigma": "density"}, "model.sigma"),
        ("kinetic", {"sigma": "1 - density"}, "model.sigma.*at x ="),
        ("kinetic", {"sigma": 0}, "model.sigma"),
        ("kinetic", {"rate": -1}, "model.rate"),
        ("kinetic", {"rate": "flx"}, "Did you mean 'flux'"),
        ("particles", {"rate": "flux"}, "model.radius is missing"),
    ],
)
def test_a_law_that_a_solver_cannot_take_is_refused(solver, model, words):
    with pytest.raises(kinpde.InputError, match=words):
        Simulation(line(model, 20, **WAVE), solver)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"rate": "4*flux**2", "sigma": 0.05}, "the angles no longer resolve f"),
        ({"speed": "exp(-2*density)"}, "clumps shrink"),
        ({"potential": {"kind": "formula", "value": "x > 5"}}, "the potential jumps"),
    ],
)
def test_notices(model, words):
    with pytest.warns(kinpde.Notice) as caught:
        Simulation(line(model, 50), "kinetic").run(3)
    assert any(words in str(notice.message) for notice in caught)


@pytest.mark.parametrize(
    "model",
    [{}, {"rate": "2/(1 + density)", "speed": "1 + flux/3", "tumble": 0.05}, {"rate": "flux"}],
)
def test_kinetic_growth_rates_tend_to_the_macroscopic_ones(model):
    case, k = line(model | {"epsilon": 1e-6}, 8, density=1.0, angle=0.4), [[0.3, 0.5]]
    found, limit = (kinpde.stability(case, name, k=k).growth[0] for name in ("kinetic", "macro"))
    assert found.real == pytest.approx(limit.real, abs=1e-5)
    if limit.real > 1e-6:
        assert found == pytest.approx(limit, abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        {"rate": "flux", "spin": 0.5, "sigma": 0.3},
        {"rate": "flux", "symmetry": "nematic", "sigma": 0.22},
        {"name": "ptwa", "sigma": None, "lam": 1.0, "alpha": 0.7},
    ],
)
def test_a_wave_grows_as_stability_says(model):
    """Over whole turns of the flock, once the other modes have died."""
    turn, k = 4 * np.pi, [[np.pi / 10, 0]]
    (growth,) = kinpde.stability(line(model, 8, density=1.0, angle=np.pi / 2), k=k).growth
    built = build(line(model, 100, 20, density="1 + 1e-7*cos(pi*x/10)", angle=np.pi / 2), "kinetic")
    sizes = []
    for _ in range(8):
        built.advance(turn)
        sizes.append(np.fft.rfft(built.density)[1])
    # Prony's method, since two waves of one growth may run opposite ways.
    fitted = np.linalg.lstsq(np.c_[sizes[4:-1], sizes[3:-2]], sizes[5:], rcond=1e-5)[0]
    found = np.log(abs(np.roots([1, *-fitted])).max()) / turn
    assert found == pytest.approx(growth.real, abs=5e-4)


def test_isotropic_growth():
    case = {
        "model": {"name": "vicsek", "sigma": 0.2, "rate": "flux"},
        "initial": {"kind": "uniform"},
    }
    assert kinpde.stability(case, k=[[0, 0]]).growth[0] == pytest.approx(0.3, abs=1e-9)


def test_the_commands(capsys):
    assert main(["stability", "band", "--set", "model.rate=flux", "--k", f"{np.pi / 10},0"]) == 0
    assert "0.0372130725" in capsys.readouterr().out
    vary = ["--vary", "initial.density=0.3,0.45,3", "--vary", "model.sigma=0.2,0.25"]
    assert main(["stability", "band", *vary]) == 0
    table = np.genfromtxt("results/band/phase_diagram.csv", delimiter=",", skip_header=1)
    assert (table[:, 2] > 0).tolist() == [False, False, True, False, True, True]
    assert table[2, 3] > 0.01 and table[0, 3] < 0
    assert main(["equilibria", "law_hysteresis", "--density", "1,1.5"]) == 0
    assert capsys.readouterr().out.count(" yes") == 3
    assert len(list(Path("results").rglob("*.png"))) == 3
    assert main(["stability", "riemann_shock"]) == 2


def test_stability_is_that_of_the_cases_own_run():
    """The rate at which a small wave grows in the solver itself is the reference."""
    even = {"initial": {"kind": "uniform"}}
    found = kinpde.stability("aggregation", set=even)
    k = np.hypot(*found.k[found.growth.real.argmax()])
    domain = {"lower": [0], "upper": [2 * np.pi / k], "cells": [64], "boundary": ["periodic"]}
    wave = {"domain": domain, "initial.density": f"1 + 1e-4*cos({k}*x)", "solver.nonlocal": True}
    run = kinpde.Simulation("aggregation", "kinetic", wave)
    sizes = np.ptp(run.record(40, 20).density, axis=1)
    assert found.growth.real.max() == pytest.approx(np.log(sizes[2] / sizes[1]) / 20, rel=0.02)
    with pytest.warns(kinpde.Notice, match="edge of the scan"):
        kinpde.stability("aggregation", set=even | {"solver.nonlocal": False})


@pytest.mark.parametrize("tumble", [1, 0.3, 0.03])
def test_order_and_closure_without_noise(tumble):
    """A time t after a tumble, the mean cosine is tanh(t/2)."""
    exact = integrate.quad(lambda t: tumble * np.exp(-tumble * t) * np.tanh(t / 2), 0, np.inf)[0]
    case = helpers.line({"sigma": 0, "tumble": tumble}, helpers.ALIGNED)
    assert kinpde.equilibria(case, density=[1.0]).order == pytest.approx(exact, abs=1e-5)
    laws = [Law.of(Noise(sigma), Tumble(tumble)) for sigma in (0.0, 1e-4)]
    cold, resolved = (np.array(closure(law, np.ones(1))) for law in laws)
    assert cold[0] == pytest.approx(exact, abs=1e-5)
    np.testing.assert_allclose(cold, resolved, atol=5e-4)  # Each is smooth in σ.
