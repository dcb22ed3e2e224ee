"""The support table is what the solvers do, and no term or key goes unconsumed."""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import kinpde
from kinpde.case.plan import load_case
from kinpde.case.settings import shipped
from kinpde.schemes import support
from kinpde.schemes.macro import Relaxation
from kinpde.verify import pairwise
from kinpde.verify.drawn.features import FACTORS, simplest
from kinpde.verify.drawn.oracles import accepts
from kinpde.verify.drawn.problems import Problem

# Other tests cover these: they are no features of a drawn problem.
NOT_DRAWN = {"another torque", "no projection", "given coefficients", "several ranks"}


def test_the_table_names_only_its_own_rows_and_all_shipped_solvers():
    for entry in [*support.ROWS.values(), *support.CLASHES]:
        assert set(entry.schemes.split()) <= support.SCHEMES.keys()
    for clash in support.CLASHES:
        assert {clash.first, clash.second} <= support.ROWS.keys()
    names = [name for scheme in support.SCHEMES.values() for name in scheme.solvers]
    assert sorted(names) == sorted(shipped("solver"))


@pytest.mark.parametrize("solver", pairwise.SCHEMES)
def test_the_pairwise_test_draws_every_row_that_a_scheme_takes(solver):
    drawn = set()
    for factor, levels in FACTORS.items():
        for level in levels:
            if features := simplest(partial(accepts, solver), (factor, level)):
                (run,) = load_case(Problem(solver, features, 0).case()).runs()
                drawn |= {use.row for use in run.recipe.all_uses(run.problem)}
    scheme = run.recipe.column[0]
    taken = {name for name, row in support.ROWS.items() if row.takes(scheme)}
    if (
        scheme == "published"
    ):  # Its shipped solvers have upwind transport, which clashes with these.
        taken -= {"walls", "diffuse walls", "diffuse sides"}
    if scheme == "kinetic":
        taken -= {"upwind transport"}
    if run.recipe.level == "macro":  # It is that limit, whatever ε a case has.
        taken -= {"the limit ε = 0"}
    assert taken - drawn - NOT_DRAWN == set()


@pytest.mark.parametrize(
    ("case", "solver", "changes", "words"),
    [
        (
            "riemann_shock",
            "macro",
            {"model.spin": 1.0},
            ["model.spin = 1", "solver.method = 'relaxation'", "solver kinetic or particles"],
        ),
        (
            "riemann_shock",
            "kinetic_implicit",
            {"model.tumble": 0.1},
            [
                "model.tumble = 0.1",
                "solver.collision",
                "kinetic or macro or macro_path or particles",
            ],
        ),
        (
            "riemann_shock",
            "kinetic",
            {"model.spin": 1.0, "model.components": 3},
            ["model.spin = 1", "model.components = 3", "no solver"],
        ),
        (
            "riemann_shock",
            "kinetic",
            {"model.speed": "1/(1 + density)", "solver.transport": "upwind"},
            ["solver.transport", "model.speed", "solver kinetic or macro"],
        ),
        ("flock_merge", "topological_nanbu", {}, ["model.topological_mass", "direct", "bird"]),
        ("flock_merge", "kinetic", {}, ["model.name = 'swarm'", "nanbu"]),
    ],
)
def test_a_refusal_names_both_keys_and_the_solvers_that_fit(case, solver, changes, words):
    with pytest.raises(kinpde.InputError) as caught:
        kinpde.run(case, solver, changes, out="never")
    assert [word for word in words if word not in str(caught.value)] == []
    assert not Path("never").exists()


def test_a_term_that_nothing_consumes_is_an_error(monkeypatch):
    kept = tuple(kind for kind in Relaxation.built_in if kind.__name__ != "Tumble")
    monkeypatch.setattr(Relaxation, "built_in", kept)
    kinpde.Simulation("riemann_shock", "macro")
    with pytest.raises(kinpde.InputError, match=r"model.tumble = 0.1: nothing .* consumes"):
        kinpde.Simulation("riemann_shock", "macro", {"model.tumble": 0.1})


NEW_TERM = """
from dataclasses import dataclass
from math import exp

from kinpde.core.splitting import Operator
from kinpde.models.terms.base import Term


class Die(Operator):
    def __init__(self, rate):
        self.rate = rate

    def advance(self, state, dt):
        values = state.f if hasattr(state, "f") else state.density
        values *= exp(-self.rate * dt)


@dataclass(frozen=True)
class Deaths(Term):
    deaths: float = 0.0

    model = "alignment"

    def operator(self):
        return Die(self.deaths)
"""
USING_IT = """
import kinpde.models.terms
kinpde.models.terms.__path__.append("more")
from kinpde.schemes import support
support.ROWS["deaths"] = support.Row("kinetic macro")

for solver in ("kinetic", "macro", "particles"):
    try:
        simulation = kinpde.Simulation("periodic_wave", solver, {"model.deaths": 0.5})
    except kinpde.InputError as error:
        print(error)
        continue
    before = simulation.diagnostics["mass"]
    simulation.run(0.2)
    print(simulation.diagnostics["mass"] / before)
"""


def test_a_new_term_is_one_file_and_one_row():
    Path("more").mkdir()
    Path("more/deaths.py").write_text(NEW_TERM)
    *shares, refusal = subprocess.check_output([sys.executable, "-c", USING_IT]).splitlines()
    np.testing.assert_allclose(np.array(shares, float), [np.exp(-0.1)] * 2, rtol=1e-12)
    assert b"model.deaths = 0.5" in refusal
    assert refusal.endswith(b"solver kinetic or macro")


@pytest.mark.parametrize("solver", ["kinetic", "macro", "macro_path", "particles"])
@pytest.mark.parametrize("coarse", [False, True])
def test_the_spelling_of_a_rate_changes_no_class_diagnostic_or_notice(solver, coarse):
    changes = {"model.epsilon": 0.5, "model.radius": 0.3, "domain.cells": [50]}
    if coarse:
        keys = {"kinetic": {"solver.n_theta": 14}, "particles": {"solver.dt": 0.4}}
        changes |= keys.get(solver, {"solver.dt": 0.01, "solver.cfl": 0.5})
    found = []
    for rate in (1, 1.000001, "1 + 0*density"):
        with warnings.catch_warnings(action="ignore", category=kinpde.Notice):
            simulation = kinpde.Simulation("riemann_shock", solver, changes | {"model.rate": rate})
            result = simulation.record(until=1.2)
        found.append((type(simulation.state), set(result.axes), result.notice_codes))
    assert found[0] == found[1] == found[2]
    assert found[0][2] or not coarse


# A value other than the default for each key of a solver
OTHER_VALUES = {
    "cfl": 0.5,
    "tolerance": 1e-9,
    "dt": 0.004,
    "splitting": "lie",
    "transport": "upwind",
    "n_theta": 48,
    "n_hermite": 16,
    "nonlocal": True,
    "order": 1,
    "flux": "roe",
    "c1": 0.8,
    "c2": 0.6,
    "pressure": 0.3,
    "particles": 700,
    "strip_width": 5.0,
    "n_velocity": 100,
    "max_speed": 6.0,
    "form": "rejection",
    "rate_bound": 3.0,
    "influence_samples": 7,
    "symmetric": True,
    "clock": "exponential",
    "partners": 7,
    "subsample": 300,
    "headings": 302,
    "projection": False,
    "collision": "implicit",
}
SMALL = {"model.radius": 0.3, "model.epsilon": 0.5, "domain.cells": [40]}
CASES = {
    **dict.fromkeys(["kinetic", "macro", "macro_path", "particles"], ("riemann_shock", SMALL)),
    **dict.fromkeys(["nanbu", "bird", "mean_field_mc", "direct"], ("flock_merge", {})),
}


@pytest.mark.parametrize("solver", CASES)
def test_every_key_changes_the_run_or_is_named(solver):
    case, base = CASES[solver]
    (run,) = load_case(case).runs(solver, base)
    if run.recipe.level == "particle":
        base = base | {"solver.particles": 600}
    # A potential gives the splitting of the macroscopic solvers something to split.
    if run.recipe.level == "macro":
        base = base | {"model.potential": {"kind": "formula", "value": "0.1*sin(x)"}}

    def outcome(changes):
        with warnings.catch_warnings(action="ignore", category=kinpde.Notice):
            simulation = kinpde.Simulation(case, solver, base | changes)
            for _ in range(30):
                simulation.step()
        return simulation

    plain = outcome({})
    for key in set(run.recipe.known_keys()) - {"level", "method"}:
        try:
            other = outcome({f"solver.{key}": OTHER_VALUES[key]})
        except kinpde.InputError as error:
            assert "solver." in str(error)
            continue
        is_named = any(f"solver.{key} is not used" in notice for notice in other.notices)
        assert is_named or not np.array_equal(other.flux, plain.flux), key
