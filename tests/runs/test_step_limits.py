"""Default steps follow what is brief or thin: pulses, stripes, and relaxation on a coarse grid."""

import numpy as np
import pytest
from scipy import integrate, special

import kinpde
from tests.helpers import ALIGNED, ORDER, PEAKED, SIGMAS, line

C1 = kinpde.coefficients.vicsek(0.1).c1
ORDERED = {"kind": "formula", "angle": 0, "concentration": 5}
FIRST_ORDER = special.i1(5) / special.i0(5)


def fed(density):
    door = {"kind": "inflow", "density": density, "angle": 0}
    start = {"kind": "formula", "density": 0.1, "angle": 0}
    return line({"sigma": 0.1, "radius": 0.1}, start, 10, 50, [door, "outflow"])


@pytest.mark.filterwarnings("ignore:.*piled up")
@pytest.mark.parametrize("solver", ["kinetic", "macro", "particles"])
@pytest.mark.parametrize(
    "density",
    [
        "0.1 + (abs(t - 0.83) < 0.0025)/0.005",
        "0.1 + (abs(t - 0.41) < 1e-7)/2e-7",
        "0.1 + exp(-((t - 1.234)/1e-3)**2)/(1e-3*sqrt(pi))",
        lambda t: 0.1 + (abs(t - 0.5) < 0.001) / 0.002,
    ],
)
def test_a_pulse_delivers_its_mass(solver, density):
    count = 20_000
    changes = {"solver.particles": count} if solver == "particles" else {}
    run = kinpde.Simulation(fed(density), solver, changes)
    run.run(2)
    noise = SIGMAS * (1.5 / count) ** 0.5 * (solver == "particles")
    assert run.diagnostics["mass"] - 1 == pytest.approx(C1, abs=2e-3 + noise)


def test_a_given_step_over_a_pulse_gets_a_notice():
    case = fed("0.1 + (abs(t - 0.83) < 0.0025)/0.005")
    with pytest.warns(kinpde.Notice, match="solver.dt steps over a quick change near t = 0.8"):
        kinpde.Simulation(case, "kinetic", {"solver.dt": 0.1}).run(2)


def test_a_brief_pulse_of_noise_in_one_cell_is_felt():
    """Agents at rest lose the share 1 − exp(−∫σ dt) of their order."""
    sigma = "500*(abs(t - 0.37) < 0.001)*(abs(x - 2.005) < 0.006)"
    run = kinpde.Simulation(
        line({"rate": 0, "sigma": sigma, "speed": 0}, ORDERED, 4, 400), "kinetic"
    )
    run.run(1)
    order = run.state.f @ np.cos(run.state.theta) / run.state.f.sum(axis=1)
    expected = FIRST_ORDER * np.where(np.arange(400) == 200, np.exp(-1), 1)
    np.testing.assert_allclose(order, expected, rtol=0.02)


def test_a_kick_by_a_potential_is_felt():
    """A force F across the heading turns it by 2 atan(tanh(∫F dt/2))."""
    potential = {"kind": "formula", "value": "-500*x*(abs(t - 0.37) < 0.001)"}
    case = line({"rate": 0, "sigma": 0, "potential": potential}, {"kind": "function"}, 10)
    agent = {"position": [[5.0]], "angle": np.pi / 2}
    run = kinpde.Simulation(case, "particles", initial=lambda x: agent)
    run.run(1)
    assert run.state.velocity[0, 0] == pytest.approx(np.tanh(1), abs=0.02)


@pytest.mark.parametrize("solver", ["kinetic", "particles"])
@pytest.mark.parametrize("when", ["(t > 0)", "(abs(t - 2.7) < 0.01)"])
@pytest.mark.parametrize("stripe", ["exp(-(x - 2.01)**2/1e-4)", "(abs(x - 2.0123) < 1e-7)"])
def test_a_thin_stripe_gets_its_notice_whenever_it_appears(solver, when, stripe):
    case = line({"rate": 0, "sigma": 1, "speed": f"1 - 0.9*{when}*{stripe}"}, ALIGNED)
    changes = {"solver.particles": 100} if solver == "particles" else {}
    with pytest.warns(kinpde.Notice, match="narrower than a cell"):
        kinpde.Simulation(case, solver, changes).run(3)


def test_two_halves_that_meet_are_no_stripe():
    case = line({"rate": 0, "sigma": 1, "speed": "(x < 2.01) + 0.8*(x >= 2.01)"}, ALIGNED)
    run = kinpde.Simulation(case, "kinetic")
    run.run(0.2)
    assert run.notices == []


def coarse(model, initial=ORDERED):
    return line(model, initial, 10, 8)


@pytest.mark.parametrize("epsilon", [5, 1, 0.3, 0.05])
@pytest.mark.parametrize("noise", [{"sigma": 1}, {"sigma": 0, "tumble": 1}])
def test_headings_relax_at_their_own_rate_on_a_coarse_grid(epsilon, noise):
    run = kinpde.Simulation(coarse({"rate": 0, "epsilon": epsilon, **noise}), "kinetic")
    run.run(1)
    expected = FIRST_ORDER * np.exp(-1 / epsilon)
    assert run.diagnostics["polarisation"] == pytest.approx(expected, abs=1e-3)


def test_relaxation_is_followed_after_a_change_and_after_an_edit():
    run = kinpde.Simulation(coarse({"rate": 0, "sigma": 0}), "kinetic")
    run.run(5)
    first = run.state.f.copy()
    run.set({"model.sigma": 1})
    run.run(6)
    assert run.diagnostics["polarisation"] == pytest.approx(FIRST_ORDER / np.e, abs=1e-3)
    run.run(30)
    run.state.f[...] = first
    run.run(31)
    assert run.diagnostics["polarisation"] == pytest.approx(FIRST_ORDER / np.e, abs=1e-3)


def test_order_grows_from_a_trace_at_its_own_rate():
    """Against the equations of the Fourier modes, solved by SciPy."""
    k = np.arange(1, 16)

    def change(time, modes):
        padded = np.r_[1, modes, 0]
        return k * modes[0] * (padded[:-2] - padded[2:]) / 2 - 0.1 * k**2 * modes

    start = special.iv(k, 1e-4) / special.i0(1e-4)
    exact = integrate.solve_ivp(change, (0, 25), start, rtol=1e-9, atol=1e-14).y[0, -1]
    case = coarse({"rate": "flux", "sigma": 0.1, "epsilon": 0.3}, ORDERED | {"concentration": 1e-4})
    run = kinpde.Simulation(case, "kinetic")
    run.run(25 * 0.3)
    assert run.diagnostics["polarisation"] == pytest.approx(exact, rel=0.02)


def test_a_start_at_equilibrium_keeps_the_long_step():
    run = kinpde.Simulation(coarse({"sigma": 0.3}, ALIGNED), "kinetic")
    run.run(10)
    assert run.steps == 9


@pytest.mark.parametrize("solver", ["kinetic", "macro", "particles"])
def test_a_function_that_reads_changing_data_is_followed(solver):
    def turned(potential, callback):
        model = {"sigma": 0.2, "radius": 0.2, "potential": {"kind": "formula", "value": potential}}
        case = line(model, {"kind": "uniform", "angle": np.pi / 2}, boundary="outflow", side=20)
        run = kinpde.Simulation(case, solver, {"solver.dt": 0.05})
        run.add_callback(callback, every=0.5)
        run.run(1)
        return run.flux[10:30, 0].mean()

    pull = np.zeros(1)
    found = turned(lambda x: -pull[0] * x, lambda _: pull.fill(1))
    assert found == pytest.approx(turned("-(t > 0.5)*x", lambda _: None), abs=1e-6)
    assert found > 0.3


def test_an_inflow_that_reads_changing_data_is_followed():
    level = np.full(1, 0.1)
    run = kinpde.Simulation(fed(lambda: level[0]), "kinetic")
    run.run(1)
    level.fill(1.1)
    run.run(2)
    assert run.diagnostics["mass"] - 1 == pytest.approx(C1, abs=2e-3)


@pytest.mark.parametrize("solver", ["kinetic", "macro", "macro_path"])
def test_a_law_that_reads_changing_data_is_followed(solver):
    noise = np.full(1, 0.1)
    case = line({"sigma": lambda density: noise[0] + 0 * density, "epsilon": 0}, ALIGNED)
    run = kinpde.Simulation(case, solver)
    run.run(0.5)
    noise.fill(0.4)
    run.run(1)
    expected = kinpde.coefficients.vicsek(0.4).c1
    assert run.diagnostics["polarisation"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("solver, tolerance", [("kinetic", 0.01), ("particles", 0.04)])
@pytest.mark.parametrize("height", ["100", "100*(density > 1000)"])
def test_steps_follow_a_pulse_of_noise(solver, tolerance, height):
    model = {"sigma": f"{height}*exp(-4*(t - 3)**2)", "rate": 0, "epsilon": 100, "radius": 50}
    run = kinpde.Simulation(line(model, PEAKED | {"density": 1e4}, 1000, 20), solver)
    run.run(10)
    exact = ORDER * np.exp(-np.sqrt(np.pi) / 2)
    assert run.diagnostics["polarisation"] == pytest.approx(exact, abs=tolerance)


def test_steps_follow_a_cycle_of_speed_and_a_pulse_of_force():
    model = {"sigma": 1e-9, "rate": 0, "speed": "sin(pi*t)**2", "epsilon": 100}
    start = PEAKED | {"density": "exp(-(x - 10)**2)"}
    run = kinpde.Simulation(line(model, start, 20, 100), "particles", {"solver.particles": 10_000})
    run.run(10)
    assert run.density @ run.x / run.density.sum() == pytest.approx(10 + 5 * ORDER, abs=0.07)
    potential = {"kind": "formula", "value": "-x*(t > 3)*(t < 4)"}
    model = {"sigma": 1e-9, "rate": 0, "epsilon": 100, "potential": potential}
    case = line(model, {"kind": "formula", "concentration": 0}, 1000, 20)
    run = kinpde.Simulation(case, "particles", {"solver.particles": 10_000})
    run.run(10)
    assert run.diagnostics["polarisation"] == pytest.approx(np.tanh(0.5), abs=0.03)


@pytest.mark.parametrize("solver, tolerance", [("kinetic", 0.01), ("particles", 0.04)])
def test_a_homogeneous_pulse_is_followed_at_its_density(solver, tolerance):
    model = {
        "name": "vicsek",
        "sigma": "1e-4*density*exp(-4*(t - 3)**2)",
        "rate": 0,
        "epsilon": 100,
    }
    run = kinpde.Simulation({"model": model, "initial": PEAKED | {"density": 1e6}}, solver)
    run.run(10)
    exact = ORDER * np.exp(-np.sqrt(np.pi) / 2)
    assert run.diagnostics["polarisation"] == pytest.approx(exact, abs=tolerance)
