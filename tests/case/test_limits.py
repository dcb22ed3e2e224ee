"""Input that is too deep, too large or too slow, and output that cannot be trusted or written."""

import csv
import errno
from pathlib import Path

import numpy as np
import pytest

import kinpde
from kinpde.store.transaction import Transaction
from tests.helpers import SHOCK


@pytest.mark.parametrize("depth", [100, 500, 5000])
def test_deep_nesting_is_refused(depth, cli):
    nested = "[" * depth + "]" * depth
    Path("deep.toml").write_text(f"[domain]\ncells = {nested}\n")
    for line in (
        "deep.toml",
        f"{SHOCK} --set domain.cells={nested}",
        f"{SHOCK} --set {'a.' * depth}b=1",
    ):
        done = cli("case", line)
        assert (done.status, "nested more than" in done.err) == (2, True)


def test_a_sweep_that_could_never_be_planned_is_refused(cli):
    done = cli("sweep", "relaxation --seeds 1000000000")
    assert (done.status, "seeds = 1000000000" in done.err) == (2, True)


@pytest.mark.parametrize(
    ("solver", "key", "value"),
    [
        ("particles", "model.radius", 1e-9),
        ("particles", "model.epsilon", 1e-8),
        ("kinetic_explicit", "model.epsilon", 1e-7),
        ("kinetic", "model.speed", 1e7),
        ("kinetic", "model.speed", "1e7 + x"),
        ("macro", "solver.dt", 1e-9),
        ("macro", "solver.cfl", 1e-7),
        ("macro", "time.end", 1e8),
    ],
)
def test_a_run_of_too_many_steps_names_the_key(solver, key, value):
    changes = {"domain.cells": [50], "time.save_every": None, key: value}
    changes |= {"solver.particles": 100} if solver == "particles" else {}
    with pytest.warns(kinpde.Notice) as notices:
        kinpde.Simulation("riemann_shock", solver, changes).record(until=0)
    assert any(n.message.code == "many_steps" and key in str(n.message) for n in notices)


@pytest.mark.parametrize("solver", ["kinetic", "particles"])
def test_a_formula_that_becomes_undefined_is_reported_as_nan(solver, cli):
    done = cli(
        "case", SHOCK, f"--solver {solver} --set model.epsilon=1 --set model.sigma=sqrt(0.2-t)"
    )
    assert (done.status, "is nan at" in done.err) == (1, True)


def test_a_diagnostic_named_time_leaves_the_time_column_alone():
    def time(simulation):
        return 7.0

    result = kinpde.Simulation("relaxation", "kinetic", diagnostics=[time]).record(1, 0.5)
    table = np.genfromtxt(kinpde.post.export(result)[-1], delimiter=",", names=True)
    assert (table["time"].tolist(), table["diagnostics_time"].tolist()) == ([0, 0.5, 1], [7] * 3)


def test_a_sweep_writes_formulas_as_text_and_numbers_as_numbers(cli):
    start = """--set initial={kind="formula"} --vary initial.angle=-pi/2,-1.5"""
    assert cli("sweep", "relaxation --solver kinetic --no-plots --out s", start).status == 0
    with open("s/sweep.csv", newline="") as file:
        assert [row["initial.angle"] for row in csv.DictReader(file)] == ["'-pi/2", "-1.5"]


def test_a_full_disk_is_reported_with_the_file(cli, monkeypatch):
    assert cli("case", SHOCK, "--solver macro --out a").status == 0
    if Path("/dev/full").exists():
        Path("a/macro_fields.csv").symlink_to("/dev/full")
        assert "macro_fields.csv" in cli("post", "export a/macro.h5").err

    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Transaction, "_write_at", fail)
    Path("film.csv").write_text("frame,id,x,y\n0,1,1,1\n1,1,2,2\n")
    assert "film.h5" in cli("post", "import film.csv").err
    assert "macro.h5" in cli("case", SHOCK, "--solver macro --out b").err
