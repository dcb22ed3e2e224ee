"""Sweeps."""

import csv
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy import stats

import kinpde
from kinpde.case.plan import load_case
from kinpde.case.settings import shipped
from kinpde.sweep.members import plan_sweep
from tests.helpers import wait_for_frames

SMALL = "leader_coverage --set solver.particles=60 --set time.end=5 --out out"


def rows():
    with open("out/sweep.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_means_intervals_and_reuse(cli):
    done = cli(
        "sweep",
        SMALL,
        "--vary model.noise=0.5,2 --vary model.leaders.placement=grid,centre --seeds 3",
    )
    assert (done.status, "12 run, 0 reused" in done.out, Path("out/sweep.png").exists()) == (
        0,
        True,
        True,
    )
    row = rows()[3]
    assert (row["model.noise"], row["model.leaders.placement"]) == ("2", "centre")
    changes = {
        "solver.particles": 60,
        "time.end": 5,
        "model.noise": 2,
        "model.leaders.placement": "centre",
    }
    alone = [
        kinpde.run("leader_coverage", set=changes | {"seed": s}, force=True)["led"].diagnostics[
            "polarisation"
        ][-1]
        for s in (1, 2, 3)
    ]
    low, high = stats.t.interval(0.95, 2, np.mean(alone), stats.sem(alone))
    assert float(row["polarisation_mean"]) == pytest.approx(np.mean(alone))
    assert float(row["polarisation_ci"]) == pytest.approx((high - low) / 2)
    with xarray.open_dataset("out/sweep.h5") as summary:
        assert summary.polarisation[3].values.tolist() == alone
    again = cli(
        "sweep",
        SMALL,
        "--vary model.noise=0.5,2 --vary model.leaders.placement=grid,centre --seeds 4 --threads 1",
    )
    assert "4 run, 12 reused" in again.out
    before, grid = rows(), "--vary model.noise=2 --vary model.leaders.placement=grid"
    assert cli("sweep", SMALL, grid, "--set model.speed=1").status == 2
    assert rows() == before


def test_failed_members_do_not_stop_the_others(cli):
    done = cli(
        "sweep",
        "riemann_shock --solver kinetic --vary model.sigma=-1,0.001,0.2 --out out --threads 1",
    )
    assert done.status == 1
    assert "too few angles" in done.err
    assert [row["failed"] for row in rows()] == ["1", "1", "0"]


def test_a_misspelt_key_is_refused_at_once(cli):
    done = cli("sweep", "riemann_shock --vary model.sigm=1,2")
    assert (done.status, "Did you mean 'sigma'" in done.err, os.listdir()) == (2, True, [])


@pytest.mark.parametrize(
    "name", [name for name in shipped("case") if "sweep" in load_case(name).table]
)
def test_shipped_sweeps_resolve(name):
    sweep = plan_sweep(load_case(name), None, {}, {}, None)
    labels = [run.label for point in sweep.points for run in point.runs]
    assert len(set(labels)) == len(sweep.points) * sweep.seeds > 10


def test_a_case_runs_its_own_sweep(cli):
    arguments = (
        "vicsek_transition --set time.end=60 --set model.burn_in=30 --set sweep.seeds=1 --threads 1"
    )
    assert cli("case", arguments, "--set sweep.vary.model.noise=[0.2,6.28] --out .").status == 0
    with xarray.open_dataset("sweep/sweep.h5") as summary:
        order = summary.mean_polarisation_mean.values.reshape(3, 2)
    assert (order[:, 0] > 4 * order[:, 1]).all()
    assert order[0, 1] > order[2, 1]


def test_a_stopped_sweep_carries_on(spawn, cli):
    arguments = "periodic_wave --solver kinetic --set time.end=20 --seeds 3 --out out --threads 2"
    process = spawn("sweep", arguments)
    wait_for_frames("out/members/kinetic,seed=1.h5", 2, process)
    process.send_signal(signal.SIGTERM)
    assert "carries on" in process.communicate(timeout=30)[1]
    assert cli("sweep", arguments).status == 0
    assert float(rows()[0]["polarisation_ci"]) < 1e-14
