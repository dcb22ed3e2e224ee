"""Observables against exact cases and against freud, imported tracks, and error estimates."""

import csv
from pathlib import Path

import freud
import numpy as np
import pytest
from scipy import signal

import kinpde
from kinpde.analysis.convergence import Study
from kinpde.case.plan import load_case
from kinpde.post import observe
from kinpde.post.observables import MEASURES, neighbours
from kinpde.post.observables.lags import SQUARED_DISTANCE, over_lags
from kinpde.post.observables.paths import Paths
from kinpde.post.observables.statistics import mean_and_error
from kinpde.verify import smooth
from kinpde.verify.kinetic import SMOOTH_LINE

SIGMAS = 4.5


def box(sides, boundary="periodic", cells=16, **more):
    n = len(sides)
    return {
        "lower": [0] * n,
        "upper": sides,
        "cells": [cells] * n,
        "boundary": [boundary] * n,
        **more,
    }


def gas(domain, end=40, every=4, count=3000, **model):
    """Free active Brownian agents, which are an ideal gas."""
    case = {
        "model": {"name": "vicsek", "sigma": 0.25, "rate": 0, **model},
        "domain": domain,
        "initial": {"kind": "formula", "concentration": 0},
        "output": {"particles": True},
        "solver": {"particles": count},
    }
    return kinpde.Simulation(case, "particles").record(end, every)


def within_errors(found, exact, bias=0.0):
    assert np.all(abs(found.value - exact) <= SIGMAS * found.error + bias * abs(exact) + 1e-12)


def test_active_brownian_agents_in_a_box_far_smaller_than_their_stride():
    result = gas(box([1.5, 1.0]))
    found = observe(result, "msd")
    exact = 2 * (4 * found.x + 16 * np.expm1(-found.x / 4))
    within_errors(found, exact, 2e-3)  # The bias is that of the step.
    assert (found.error[1:] < 0.03 * exact[1:]).all()
    found = observe(result, "velocity_autocorrelation")
    within_errors(found, np.exp(-found.x / 4))


@pytest.mark.parametrize(
    ("case", "solver"), [("cucker_smale_1d", "nanbu"), ("leader_coverage", "discrete")]
)
def test_crossings_do_not_depend_on_frames_or_on_resuming(case, solver):
    ndim = load_case(case).runs(solver)[0].problem.domain.ndim
    changes = {"domain": box([3.0] * ndim), "output.particles": True, "solver.particles": 200}
    changes |= {"model.speed": 0.7, "model.radius": 1} if ndim == 2 else {}
    step = 1 if ndim == 2 else 0.05
    often = kinpde.Simulation(case, solver, changes).record(20, step)
    travelled = np.unwrap(often.position, period=3, axis=0)
    np.testing.assert_allclose(often.position + 3 * often.crossings, travelled, atol=1e-9)
    assert abs(often.crossings).max() >= 2
    for end in (10, 20):
        rare = kinpde.run(
            case, solver, changes | {"time": {"end": end, "save_every": 10}}, resume=end > 10
        )
    assert rare[solver].crossings[-1].tobytes() == often.crossings[-1].tobytes()  # −0.0 too


DISK = [{"shape": "disk", "centre": [5, 5], "radius": 4.5, "keep": "inside"}]


@pytest.mark.parametrize(
    "domain",
    [
        box([10]),
        box([12, 8]),
        box([12, 8], "reflect"),
        box([10, 10], "reflect", 40, walls=DISK),
        box([5, 6, 7], "reflect", 4),
    ],
)
def test_an_ideal_gas_has_no_structure(domain):
    result = gas(domain, 120, 4, 2000)
    within_errors(observe(result, "pair_distribution", bins=10, reach=2), 1, 0.01)
    within_errors(observe(result, "structure_factor"), 1)
    within_errors(observe(result, "velocity_correlation", bins=10, reach=2), -1 / 1999)
    found = observe(result, "number_fluctuations")
    within_errors(found, np.sqrt(found.x))
    value, error = found.summary["exponent"]
    assert abs(value - 0.5) < SIGMAS * error < 0.15


@pytest.mark.parametrize(("sides", "reach"), [([9, 7], 0.25), ([9, 7], 3.4), ([4, 5, 6], 0.45)])
def test_pairs_and_clusters_are_freuds(sides, reach):
    x = (np.random.default_rng(1).random((1000, len(sides))) * sides).astype(np.float32)
    system = freud.box.Box(*sides), np.pad(x - np.array(sides) / 2, [(0, 0), (0, 3 - len(sides))])
    counts = neighbours.pair_sums(x := x.astype(float), x[:, :0], np.array(sides), reach, 7)[0]
    theirs = freud.density.RDF(7, reach).compute(system).bin_counts / 2
    assert abs(counts - theirs).max() <= 2  # freud works in single precision.
    theirs = np.bincount(
        freud.cluster.Cluster().compute(system, neighbors={"r_max": reach}).cluster_idx
    )
    assert sorted(neighbours.cluster_sizes(x, np.array(sides), reach)) == sorted(theirs)


@pytest.mark.parametrize("solver", ["kinetic", "macro", "particles"])
def test_a_cosine_has_its_own_structure_at_every_level(solver):
    k, start = np.pi / 5, {"kind": "formula", "density": "2 + cos(pi*x/5)", "angle": 0}
    case = {
        "model": {"name": "vicsek", "sigma": 0.2, "radius": 0.1},
        "domain": box([10], cells=100),
    }
    case |= {"initial": start, "solver": {"particles": 200_000}}
    result = kinpde.Simulation(case, solver).record(0)
    tolerance = 0.01 if solver == "particles" else 1e-3
    found = observe(result, "pair_distribution", fields=True)
    np.testing.assert_allclose(found.value, 1 + np.cos(k * found.x) / 8, atol=tolerance)
    found = observe(result, "structure_factor", fields=True)
    assert (found.x[0], found.value[0]) == pytest.approx((k, 25 / 20), rel=3 * tolerance)
    case["initial"] = {"kind": "formula", "angle": "pi*x/5", "concentration": 50}
    case["solver"] = {"particles": 5000, "n_theta": 64}
    found = observe(kinpde.Simulation(case, solver).record(0), "velocity_correlation", reach=4)
    assert found.summary["length"][0] == pytest.approx(2.5, abs=0.06)


def test_a_flock_that_moves_as_one_has_no_correlation_of_fluctuations():
    case = {"model": {"name": "vicsek", "sigma": 0.2}, "domain": box([8, 8])}
    run = kinpde.Simulation(case | {"initial": {"kind": "formula", "angle": 0.3}}, "macro")
    assert np.isnan(observe(run.record(1, 0.5), "velocity_correlation").value).all()


def test_a_band_is_followed_however_rare_its_frames():
    simulation = kinpde.Simulation("band", "kinetic", {"domain.cells": [400]})
    simulation.run(400)
    found = observe(simulation.record(800, 80), "band")  # It goes round 1.4 times between frames.
    assert found.summary["speed"][0] == pytest.approx(0.8735, abs=2e-3)
    assert (found.value.max(), found.value.min()) == pytest.approx((2.724, 0.187), rel=0.03)


def test_errors_allow_for_correlation_in_time():
    noise = np.random.default_rng(0).standard_normal((1100, 400))
    means, errors = mean_and_error(signal.lfilter([1], [1, -0.9], noise, axis=0)[100:])
    exact = 1 / (0.1 * 1000**0.5)
    assert means.std() == pytest.approx(exact, rel=SIGMAS / 800**0.5)
    assert errors.mean() == pytest.approx(exact, rel=0.15)


def write_tracks(step, period=np.inf):
    rows = [
        (frame, f"fish {n}", (1 + n + step * frame) % period, 1 + n)
        for frame in range(6)
        for n in range(5)
        if (frame, n) != (2, 3)
    ]
    with open("tracks.csv", "w", newline="") as file:
        csv.writer(file).writerows([("frame", "id", "x", "y"), *rows])


def test_imported_tracks_serve_every_verb(cli):
    write_tracks(0.5)
    assert "5 agents in 6 frames" in cli("post", "import tracks.csv").out
    found = observe("tracks.h5", "msd")
    np.testing.assert_allclose(found.value, (0.5 * found.x) ** 2)
    np.testing.assert_allclose(kinpde.open("tracks.h5").velocity[3], [[0.5, 0]] * 5)
    for verb in ("info", "plot", "animate", "export", "compare tracks.h5", "observe cluster_sizes"):
        assert cli("post", verb, "tracks.h5").status == 0
    assert cli("post", "import tracks.csv").status == 2
    start = {"initial": {"kind": "file", "path": "tracks.h5", "frame": 2}, "domain": box([10, 10])}
    assert len(kinpde.Simulation("vicsek_box", "particles", start).state.position) == 4


def test_tracks_are_drawn_in_the_arena_of_a_case(cli):
    write_tracks(0.5)
    assert cli("post", "import tracks.csv --case two_rooms").status == 0
    assert cli("post", "plot tracks.h5 --panel particles").status == 0
    assert "holds no run" in cli("case", "--resume --out .").err


def test_tracks_without_crossings_say_when_unwrapping_is_unsafe(cli):
    line = ["--force", "--set", 'domain={lower=[0,0],upper=[8,8],boundary=["periodic","periodic"]}']
    write_tracks(1.5, 8)
    assert cli("post", "import tracks.csv", *map(Path, line)).status == 0
    found = observe("tracks.h5", "msd")
    np.testing.assert_allclose(found.value, (1.5 * found.x) ** 2)
    write_tracks(3.5, 8)
    cli("post", "import tracks.csv", *map(Path, line))
    with pytest.warns(kinpde.Notice, match="unsafe"):
        observe("tracks.h5", "msd")


@pytest.mark.filterwarnings("ignore:.*oblique")
@pytest.mark.parametrize("name", MEASURES)
def test_each_gives_a_table_and_a_figure_or_one_line(name, cli):
    small = {"domain.cells": [12, 12], "time": {"end": 2, "save_every": 0.5}}
    small |= {"output.particles": True, "solver.particles": 500, "model.radius": 0.5}
    for label, result in kinpde.run("periodic_wave", ["macro", "particles"], small).items():
        done = cli("post", "observe", name, result.path, "--out out")
        if label == "macro" and name in ("msd", "velocity_autocorrelation", "cluster_sizes"):
            assert (done.status, "needs agents" in done.err) == (2, True)
            continue
        table = np.genfromtxt(f"out/{label}_{name}.csv", delimiter=",", names=True)
        np.testing.assert_array_equal(table["value"], np.float64(observe(result, name).value))
        assert Path(f"out/{label}_{name}.png").exists()


@pytest.mark.parametrize(("epsilon", "cells"), [(1, 100), (0.1, 51), (0.01, 200)])
def test_the_estimate_of_the_error_is_within_a_factor_of_two(epsilon, cells):
    changes = SMOOTH_LINE | {"model.epsilon": epsilon, "domain.cells": [cells], "time.end": 2}
    study = Study(load_case("periodic_wave").runs("kinetic", changes)[0])
    exact = smooth.cell_averages(smooth.kinetic(2.0, 0.2, epsilon), cells)
    found = next(study.refinements())
    assert 0.5 < found.error / (abs(study._field - exact).sum() / exact.sum()) < 2
    assert found.order == pytest.approx(2, abs=0.5)


def test_converge_names_what_limits_a_run(cli):
    out = cli("converge", "riemann_shock --solver kinetic --set domain.cells=[50]").out
    assert "limited by the cells" in out
    assert "angles" in out and "curvatures" not in out
    out = cli(
        "converge",
        "riemann_shock --solver particles --set solver.particles=4000 --set time.end=1 "
        "--set domain.cells=[20] --set model.epsilon=1",
    ).out
    assert "limited by the particles" in out
    table = np.genfromtxt(
        "results/riemann_shock/particles_convergence.csv", delimiter=",", names=True
    )
    assert table["order"][0] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("rate", [1, "flux"])
def test_particles_can_be_stored_from_the_middle_of_a_simulation(rate):
    simulation = kinpde.Simulation("vicsek_box", set={"solver.particles": 50, "model.rate": rate})
    simulation.run(1)
    simulation.set({"output.particles": True})
    simulation.set({"model.sigma": 0.3})
    found = observe(simulation.record(1.2, 0.1), "msd")
    np.testing.assert_allclose(found.value, found.x**2, rtol=0.1)


def write_film(header, row):
    rows = (",".join(map(str, row(frame, agent))) for frame in range(60) for agent in range(3))
    Path("film.csv").write_text("\n".join([header, *rows]))


@pytest.mark.parametrize("digits", [2, 3])
def test_rounded_times_keep_every_lag(digits, cli):
    write_film("frame,time,id,x,y", lambda n, a: (n, round(n / 30, digits), a, n / 6, a))
    assert cli("post", "import film.csv").status == 0
    found = kinpde.post.observe("film.h5", "msd")
    np.testing.assert_allclose(found.x, np.arange(60) / 30, rtol=1e-3)
    np.testing.assert_allclose(found.value, 25 * found.x**2, rtol=2e-3)


def test_imports_say_what_they_cannot_know(cli):
    write_film("frame,id,x,y,angle", lambda n, a: (n, a, n / 6, a, 0))
    assert "no speeds" in cli("post", "import film.csv").err
    write_film("frame,id,x (mm),y (cm)", lambda n, a: (n, a, n / 6, a))
    assert "different units" in cli("post", "import film.csv --force").err


CLOCKS = {
    "even": np.arange(70.0),
    "with gaps": np.flatnonzero(np.arange(90) % 7 != 3) * 0.5,
    "jittery": np.arange(60) + 0.01 * np.sin(np.arange(60) ** 2),
    "logarithmic": np.r_[0, 2.0 ** np.arange(11)],
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("seen", [1.0, 0.7])
def test_functions_of_the_lag_take_every_pair(clock, seen, cli):
    times = CLOCKS[clock]
    rng = np.random.default_rng(0)
    x = 1e3 + rng.normal(size=(len(times), 45, 2)).cumsum(axis=0)
    if seen < 1:
        x[rng.random(x.shape[:2]) > seen] = np.nan
        x[np.arange(len(times))[:, None] > rng.integers(3, 2 * len(times), 45)] = np.nan
    rows = [(times[n], a, *x[n, a]) for n, a in np.argwhere(np.isfinite(x[..., 0]))]
    np.savetxt("film.csv", rows, "%.17g", ",", header="time,id,x,y", comments="")
    assert cli("post", "import film.csv").status == 0
    result = kinpde.open("film.h5")
    early, late = np.triu_indices(len(times))
    lags = result.time[late] - result.time[early]
    bins = np.unique(np.rint(2 * lags), return_inverse=True)[1]
    pairs = {
        "msd": ((x[late] - x[early]) ** 2).sum(axis=2),
        "velocity_autocorrelation": (result.velocity[late] * result.velocity[early]).sum(axis=2),
    }
    for name, values in pairs.items():
        counts = np.isfinite(values).sum(axis=1)
        found = observe(result, name)
        sums = np.bincount(bins, np.nansum(values, axis=1))
        np.testing.assert_allclose(found.value, sums / np.bincount(bins, counts), 1e-9, 1e-12)
        mean_lags = np.bincount(bins, lags * counts) / np.bincount(bins, counts)
        np.testing.assert_allclose(found.x, mean_lags, 1e-9, 1e-12)


def test_a_clock_with_too_many_distinct_lags_is_binned_finely(cli):
    times = np.random.default_rng(0).exponential(size=150).cumsum()
    np.savetxt("film.csv", np.c_[times, 0 * times, 2 * times], header="time id x")
    assert cli("post", "import film.csv").status == 0
    found = observe("film.h5", "msd")
    np.testing.assert_allclose(found.value, 4 * found.x**2, rtol=3e-5)


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_the_error_of_the_msd_is_its_scatter_also_if_agents_move_together(shared):
    rng = np.random.default_rng(1)
    agent, frame = np.mgrid[:64, :400].reshape(2, -1)
    curves = []
    for _ in range(100):
        steps = (1 - shared) * rng.normal(size=(64, 400)) + shared * rng.normal(size=400)
        block = Paths(agent, frame, {"x": steps.cumsum(axis=1).reshape(-1, 1)})
        curves.append(over_lags([block], "x", np.arange(400.0), [*range(400)], SQUARED_DISTANCE))
    _, values, errors = np.swapaxes(curves, 0, 1)[..., [1, 3, 10]]
    # The scatter of 100 samples is known to 7%, and the larger of two estimates leans upward.
    np.testing.assert_allclose(errors.mean(axis=0), 1.1 * values.std(axis=0), rtol=0.3)
