"""Solve a drawn problem in the way that its features ask: with operators, changes and resumes."""

import math
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kinpde.compute.ranks import world
from kinpde.core.splitting import Operator, Solver
from kinpde.domain.box import Domain
from kinpde.errors import Notice
from kinpde.runs.api import run
from kinpde.runs.simulation import Simulation
from kinpde.store.reader import Result
from kinpde.verify.drawn.problems import Problem, Table


class Idle(Operator):
    """Looks at the state and leaves it as it is."""

    def advance(self, state: Any, dt: float) -> None:
        _values_of(state)[...] *= 1.0


class Active(Operator):
    """Thins the crowd on a grid, and pushes particles outward, into walls and sides."""

    def __init__(self, rate: float) -> None:
        self.rate = rate

    def advance(self, state: Any, dt: float) -> None:
        sense = 1 if hasattr(state, "position") else -1
        _values_of(state)[...] *= math.exp(sense * self.rate * dt)


def _values_of(state: Any) -> np.ndarray:
    if hasattr(state, "position"):
        return state.position[:, : state.domain.ndim]
    return state.f if hasattr(state, "f") else state.density


@dataclass
class Outcome:
    """A run's last frame, in the problem's own view. `moments` is (*cells, 1 + component)."""

    moments: np.ndarray
    imbalance: float  # the mass that is unaccounted for, over the largest that there was
    strays: int  # particles behind a wall
    notice_codes: list[str]


def solved(problem: Problem, dt: float | None = None, halved: bool = False) -> Outcome:
    """With a step `dt` in the problem's own units, or its default steps, or those `halved`."""
    case = problem.case()
    changes = {"solver.dt": dt * problem.view.stretch} if dt else {}
    operators: dict[str, list[Operator]] = {
        "none": [],
        "idle": [Idle()],
        "active": [Active(0.2 / problem.view.stretch)],
    }
    own = operators[problem.features["operator"]]
    with warnings.catch_warnings(action="ignore", category=Notice):
        if problem.features["drive"] == "resume":
            return _resumed(case, changes, own, partial(_outcome, problem))
        if problem.features["drive"] == "set":
            return _outcome(problem, _changed_on_the_way(case, changes, own, halved))
        simulation = Simulation(case, None, changes, operators=own)
        if halved:
            _halve_steps(simulation._solver)
        return _outcome(problem, simulation.record())


def default_step(problem: Problem) -> float:
    """The longest step that the solver allows at the start."""
    return Simulation(problem.case())._solver.max_dt


def _resumed(
    case: Table, changes: Table, operators: list[Any], read: Callable[[Result], Outcome]
) -> Outcome:
    ranks = world()
    with tempfile.TemporaryDirectory() as own_folder:
        folder = ranks.gather(own_folder)[0]
        half = {"time.end": case["time"]["save_every"]}
        run(case, None, changes | half, out=folder, operators=operators)
        (result,) = run(case, None, changes, out=folder, operators=operators, resume=True).values()
        outcome = read(result)
        ranks.gather(None)
    return outcome


def _changed_on_the_way(case: Table, changes: Table, operators: list[Any], halved: bool) -> Result:
    """Begin with another ε, and put that right at once. Half way, nudge the radius."""
    model = case["model"]
    other = {"model.epsilon": 2 * model["epsilon"] + 1}
    simulation = Simulation(case, None, changes | other, operators=operators)

    def change(key: str, value: Any) -> None:
        simulation.set({f"model.{key}": value})
        if halved:
            _halve_steps(simulation._solver)

    change("epsilon", model["epsilon"])
    nudged = model["radius"] * (1 + 1e-12)
    simulation.add_callback(lambda _: change("radius", nudged), every=0.6 * case["time"]["end"])
    return simulation.record()


def _halve_steps(solver: Solver) -> None:
    limits = solver.limits

    def halved(time: float, dt: float) -> float:
        return min([solver.max_dt, *(limit(time, 2 * dt) for limit in limits)]) / 2

    solver.limits = [halved]


def _outcome(problem: Problem, result: Result) -> Outcome:
    density = result.read("density", -1)
    masses = result.diagnostics["mass"]
    imbalance = result.diagnostics["mass_balance"][-1] * masses[0] / masses.max()
    if problem.features["operator"] == "active" and problem.scheme != "particles":
        # The balance shows what the operator took, so the run's own notice must judge.
        imbalance = float("mass_balance" in result.notice_codes)
    strays = 0
    if problem.scheme == "particles" and problem.has("walls"):
        position = result.read("position", -1)
        position = position[~np.isnan(position[:, 0])]
        strays = int((~Domain(**problem.case()["domain"]).arena.contains(position)).sum())
    moments = problem.view.restored(np.asarray(density), result.read("flux", -1))
    return Outcome(moments, abs(float(imbalance)), strays, result.notice_codes)
