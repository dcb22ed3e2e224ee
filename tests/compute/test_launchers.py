"""How processes find one another under launchers, and how they share a node's cores."""

import sys
from types import SimpleNamespace

import pytest

import kinpde
from kinpde.compute import cgroups, launchers, ranks


def library(monkeypatch, vendor, size):
    """Stand in for mpi4py. The list that is returned gains an entry when MPI starts."""
    starts = []
    mpi = SimpleNamespace(
        get_vendor=lambda: (vendor, (4, 1, 6)),
        Is_initialized=lambda: False,
        Init_thread=lambda: starts.append(True),
        COMM_WORLD=SimpleNamespace(size=size),
    )
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=mpi, rc=lambda **_: None))
    return starts


def launched(monkeypatch, **variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    return launchers.joined()


@pytest.mark.parametrize("vendor", ["MPICH", "Open MPI"])
def test_of_slurm_tasks_that_mpi_does_not_join_only_the_first_runs(vendor, monkeypatch, capsys):
    starts = library(monkeypatch, vendor, 1)
    assert launched(monkeypatch, SLURM_STEP_NUM_TASKS=4, SLURM_PROCID=0) is None
    assert "running serially" in capsys.readouterr().err
    with pytest.raises(kinpde.InputError, match=r"task 2.*KINPDE_SERIAL=1"):
        launched(monkeypatch, SLURM_PROCID=2)
    assert bool(starts) == (vendor == "MPICH")  # Open MPI 4 would abort as it starts.
    assert launched(monkeypatch, KINPDE_SERIAL=1) is None


def test_open_mpi_starts_under_pmix_but_not_under_another_librarys_launcher(monkeypatch):
    starts = library(monkeypatch, "Open MPI", 2)
    with pytest.raises(kinpde.InputError, match="mpiexec of this library"):
        launched(monkeypatch, PMI_SIZE=2)
    assert not starts
    assert launched(monkeypatch, PMIX_RANK=1).size == 2


def test_a_launcher_that_gives_only_a_rank_leaves_the_size_to_mpi(monkeypatch):
    library(monkeypatch, "MPICH", 2)
    assert launched(monkeypatch, PMI_ID=0).size == 2
    library(monkeypatch, "MPICH", 1)
    assert launched(monkeypatch, PMI_ID=0) is None
    with pytest.raises(kinpde.InputError, match="do not match"):
        launched(monkeypatch, PMI_ID=1)


@pytest.mark.parametrize(
    ("cores_of", "quota", "threads"),
    [
        (lambda rank: range(8), 128, 1),
        (lambda rank: range(128), 128, 16),
        (lambda rank: range(4 * rank, 4 * rank + 4), 128, 4),
        (lambda rank: range(64 * (rank % 2), 64 * (rank % 2) + 64), 128, 16),
        (lambda rank: range(128), 16, 2),
    ],
)
def test_eight_ranks_share_the_cores_that_they_may_use(cores_of, quota, threads, monkeypatch):
    monkeypatch.setattr(ranks, "allowed_cores", lambda: set(cores_of(0)))
    monkeypatch.setattr(cgroups, "cpu_limit", lambda: quota)
    job = SimpleNamespace(
        size=8, rank=0, allgather=lambda own: [(own[0], set(cores_of(n))) for n in range(8)]
    )
    assert ranks.Ranks(job).threads_each(len(cores_of(0))) == threads
