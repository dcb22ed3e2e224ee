"""Run cases in memory, with no files: for checks, tests and benchmarks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.case.plan import Run, Source, load_case
from kinpde.case.settings import flattened
from kinpde.core.section import dumped
from kinpde.core.splitting import Solver
from kinpde.runs.own_code import OwnCode
from kinpde.runs.simulation import Simulation

Changes = Mapping[str, Any]


_tampering: list[tuple[Sequence[str], Mapping[str, float]]] = []


@contextmanager
def tampering(solvers: Sequence[str], factors: Mapping[str, float]) -> Iterator[None]:
    """Inside the block these solvers get the keys, where they are set, times the factors."""
    _tampering.append((solvers, factors))
    try:
        yield
    finally:
        _tampering.pop()


def _tampered(run: Run, factors: Mapping[str, float]) -> Run:
    flat = flattened(run.table() | {"solver": dumped(run.recipe)})
    changes = {
        key: f"{factor} * ({flat[key]})"
        if isinstance(flat[key], str)
        else np.multiply(flat[key], factor)
        for key, factor in factors.items()
        if key in flat
    }
    return load_case(run.table()).runs(None, changes)[0]


class Trial(Simulation):
    """A simulation that lands only where it is sent, and leaves all judgement to the check."""

    @property
    def solver(self) -> Solver:
        """The state and its operators."""
        return self._solver

    @property
    def state(self) -> Any:
        self._seen = None
        return self._solver.state

    def advance(self, duration: float) -> None:
        """Go on for so long, in equal steps."""
        self._advance([self.time + duration])

    def _landing(self, target: float) -> float:
        return target

    def _check(self) -> None:
        pass

    def _give_notices(self) -> None:
        pass


def build(
    case: Source,
    solver: Source,
    changes: Changes | None = None,
    initial: Callable[..., Any] | None = None,
) -> Trial:
    """A case's simulation at time zero."""
    if _tampering and solver in _tampering[-1][0]:
        run, _ = load_case(case).single_run(solver, OwnCode(initial).changes(changes))
        return Trial(_tampered(run, _tampering[-1][1]).table(), initial=initial)
    return Trial(case, solver, changes, initial=initial)


def observe(trial: Trial, detailed: bool = True) -> dict[str, np.ndarray]:
    """The present frame, with each diagnostic under its bare name."""
    frame = trial.state.frame(detailed, last=detailed)
    return {name.removeprefix("diagnostics/"): np.array(v.read()) for name, v in frame.items()}


def solve(
    case: Source,
    solver: Source,
    end: float,
    changes: Changes | None = None,
    initial: Callable[..., Any] | None = None,
) -> dict[str, np.ndarray]:
    """The frame at time `end`."""
    built = build(case, solver, changes, initial)
    built.advance(end)
    return observe(built)


def coarsened(values: np.ndarray, cells: int) -> np.ndarray:
    """Means over equal groups of cells, so that every axis has `cells`."""
    shape = [size for length in values.shape for size in (cells, length // cells)]
    return values.reshape(shape).mean(axis=tuple(range(1, len(shape), 2)))


def relative_l1(values: np.ndarray, reference: np.ndarray) -> float:
    """Σ|values − reference| / Σ|reference| on the reference's grid."""
    return float(
        np.abs(coarsened(values, len(reference)) - reference).sum() / np.abs(reference).sum()
    )


def kinetic_reference(wave: str, epsilon: float) -> np.ndarray:
    """The density of a Riemann case at t = 4 on 400 cells, from an unsplit WENO5 solver."""
    path = Path(__file__).with_name("reference") / f"kinetic_{wave}_eps{epsilon:g}.csv"
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
