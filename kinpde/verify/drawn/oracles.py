"""What must hold for any problem. No oracle needs a reference solution.

Grids that take the same steps must agree to round-off. Other runs are compared by the long waves
of their density and flux, over the mass. These differ by a truncation error, and for particles by a
sampling error of at most 1/√N as well.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinpde.case.plan import load_case
from kinpde.domain.box import Domain
from kinpde.errors import InputError
from kinpde.verify.drawn.features import Features
from kinpde.verify.drawn.problems import PARTICLES, Problem
from kinpde.verify.drawn.running import Outcome, default_step, solved
from kinpde.verify.drawn.views import View

_ROUND_OFF = 1e-8
_TRUNCATION = 0.02
_FIRST_ORDER = ("kinetic_implicit", "kinetic_explicit")
# Of a hundred thousand waves, one in twenty would pass this many standard errors by chance.
_SIGMAS = 5
_OPEN_SIDES = {"outflow", "absorb", "inflow", "door"}
# These compare runs that take different steps.
_OF_ACCURACY = ("halving", "scales", "spelling", "set")
_OWNING_UP = {"strong_shock", "rebound", "unresolved_space"}
_VIEWS = {
    "mirror": View(mirrored=True),
    "rotation": View(quarters=1),
    "rescaling": View(stretch=4.0, weight=0.125),
}


class Finding(NamedTuple):
    """An oracle's error over what it allows. Above 1 it has failed."""

    oracle: str
    share: float


def counterpart(problem: Problem) -> Problem:
    """The problem that the drawn oracle compares this one with."""
    oracle = problem.features["oracle"]
    if oracle == "rotation" and problem.axes == 1:
        return replace(problem, view=View(quarters=2))
    if oracle in _VIEWS:
        return replace(problem, view=_VIEWS[oracle])
    if oracle == "spelling":
        return replace(problem.changed(spelling="text"), disguised=True)
    if oracle != "scales":
        return problem
    if problem.scheme.startswith("macro") or problem.features["epsilon"] == "zero":
        if problem.scheme == "kinetic":
            return replace(problem.changed(epsilon="one"), scheme="macro")
        return replace(problem.changed(epsilon="zero"), scheme="kinetic")
    if problem.scheme == "kinetic":
        return replace(problem.changed(**{"nonlocal": "no"}), scheme="particles")
    felt = "yes" if problem.scheme == "particles" and problem.axes else problem.features["nonlocal"]
    return replace(problem.changed(**{"nonlocal": felt}), scheme="kinetic")


def _has_an_oracle(problem: Problem) -> bool:
    """Whether the drawn oracle holds for the other features."""
    features = problem.features
    sides = {level for pair in problem.sides for level in pair}
    if features["oracle"] == "halving":
        return features["drive"] != "resume"
    if features["oracle"] == "steady":
        # Within a radius of a wall an agent has fewer neighbours, and so another speed.
        has_walls = problem.has("walls") or sides - {"periodic"}
        has_radius = problem.scheme == "particles" or problem.has("nonlocal")
        is_slowed = features["speed"] == "density" and has_walls and has_radius
        is_disturbed = sides & _OPEN_SIDES or problem.has("potential") or is_slowed
        return features["rate"] == "zero" and not is_disturbed and features["operator"] != "active"
    if features["oracle"] != "scales":
        return True
    # An outflow side and the active operator mean different things for grids and particles.
    schemes = {problem.scheme, counterpart(problem).scheme}
    if "particles" in schemes:
        is_local = problem.scheme == "kinetic" and problem.axes and not problem.has("nonlocal")
        return not (is_local or "outflow" in sides or features["operator"] == "active")
    return not problem.has("nonlocal") or "macro" not in schemes


def accepts(scheme: str, features: Features) -> bool:
    """Whether a scheme takes these features, and their oracle can judge them."""
    problem = Problem(scheme, features, 0)
    # Each of these meets the others in other problems. Together they take a minute.
    is_slow = (
        problem.has("nonlocal") and problem.has("components") and features["epsilon"] == "zero"
    )
    if is_slow or not (problem.is_meaningful() and _has_an_oracle(problem)):
        return False
    try:
        (run,) = load_case(problem.case()).runs()
        if problem.has("ranks"):
            run.recipe.check_ranks(run.problem, 2)
        if features["oracle"] in ("spelling", "scales"):
            load_case(counterpart(problem).case()).runs()
    except InputError:
        return False
    return True


def long_waves(moments: np.ndarray, highest: int = 2) -> np.ndarray:
    """The means of moments (*cells, moment) times cos(πkx/L) along each axis, for k ≤ highest."""
    for axis, count in enumerate(moments.shape[:-1]):
        waves = np.cos(np.outer(np.arange(highest + 1), np.arange(count) + 0.5) * math.pi / count)
        moments = np.moveaxis(np.tensordot(waves / count, moments, (1, axis)), 0, axis)
    return moments


def _distance(first: Outcome, second: Outcome) -> float:
    """The largest difference between long waves, over the mean density. That is 1 at the start."""
    difference = long_waves(first.moments) - long_waves(second.moments)
    return float(np.abs(difference).max() / max(1.0, first.moments[..., 0].mean()))


def _pointwise(first: Outcome, second: Outcome) -> float:
    return float(np.abs(first.moments - second.moments).max() / np.abs(first.moments).max())


def _sampling(*problems: Problem) -> float:
    count = sum(problem.scheme == "particles" for problem in problems)
    return _SIGMAS * math.sqrt(count / PARTICLES)


def _truncation(problem: Problem) -> float:
    if problem.scheme == "particles":
        return _sampling(problem, problem)
    return _TRUNCATION * (3 if problem.scheme in _FIRST_ORDER else 1)


def _soundness(outcome: Outcome) -> Iterator[Finding]:
    yield Finding("mass", max(outcome.imbalance / 1e-10, 2.0 * outcome.strays))
    density = outcome.moments[..., 0]
    yield Finding("positivity", max(0.0, float(-density.min() / density.max())) / 1e-12)


def _shares_a_corner(problem: Problem) -> bool:
    """Where two sides that make their own ghosts meet, that of the later axis fills the corner."""
    ruled = {"periodic", "reflect", "outflow"}
    return sum(not ruled.issuperset(pair) for pair in problem.sides) > 1


def _allowed_round_off(problem: Problem) -> float:
    """The non-local direction is found by iteration, and at ε = 0 from a signal of size 1e-7."""
    return _ROUND_OFF * (1e3 if problem.has("nonlocal") else 1)


def _symmetry(problem: Problem, outcome: Outcome) -> float:
    """Default steps look at points that are not symmetric, so grids are given equal steps."""
    other = counterpart(problem)
    if problem.scheme == "particles":
        return _distance(outcome, solved(other)) / _truncation(problem)
    if other.view.quarters == 1 and _shares_a_corner(problem):
        return _distance(outcome, solved(other)) / _truncation(problem)
    dt = 0.6 * default_step(problem)
    return _pointwise(solved(problem, dt), solved(other, dt)) / _allowed_round_off(problem)


def _spelling(problem: Problem, outcome: Outcome) -> float:
    return _distance(outcome, solved(counterpart(problem))) / _truncation(problem)


def _halving(problem: Problem, outcome: Outcome) -> float:
    return _distance(outcome, solved(problem, halved=True)) / _truncation(problem)


def _steady(problem: Problem, outcome: Outcome) -> float:
    domain = Domain(**problem.case()["domain"])
    fraction = domain.open_fraction()
    exact = np.zeros(outcome.moments.shape)
    exact[..., 0] = problem.steady_density(domain.variables()) * (
        1 if fraction is None else fraction
    )
    error = np.abs(long_waves(outcome.moments - exact, 4)).max() / exact[..., 0].mean()
    return float(error / (_sampling(problem) or 0.1 * _TRUNCATION))


def _scales(problem: Problem, outcome: Outcome) -> float:
    """Each grid is refined once, and may be as far from the limit as it has then moved."""
    other = counterpart(problem)
    allowed = _TRUNCATION + _sampling(problem, other)
    finest = []
    for each, coarse in ((problem, outcome), (other, solved(other))):
        fine = coarse if each.scheme == "particles" else solved(replace(each, refinement=2))
        allowed += _distance(coarse, fine) * (2 if each.scheme in _FIRST_ORDER else 1)
        finest.append(fine)
    return _distance(*finest) / allowed


_ORACLES: dict[str, Callable[[Problem, Outcome], float]] = {
    **dict.fromkeys(_VIEWS, _symmetry),
    "spelling": _spelling,
    "halving": _halving,
    "steady": _steady,
    "scales": _scales,
}


def _driving(problem: Problem, outcome: Outcome) -> Iterator[Finding]:
    """An idle operator, a resume, and a change that is undone must each leave no trace."""
    features = problem.features
    operator = "none" if features["operator"] == "idle" else features["operator"]
    plain = problem.changed(drive="run", operator=operator)
    if features["drive"] == "set":
        yield Finding("set", _distance(outcome, solved(plain)) / _truncation(problem))
    elif plain != problem:
        oracle = "resume" if features["drive"] == "resume" else "idle operator"
        yield Finding(oracle, _pointwise(outcome, solved(plain)) / _ROUND_OFF)


def findings(problem: Problem, on_ranks: Outcome | None = None) -> Iterator[Finding]:
    """What each oracle that holds for a problem makes of it."""
    outcome = solved(problem)
    yield from _soundness(outcome)
    for finding in _compared(problem, outcome):
        yield _explained(finding, problem, outcome) if finding.share > 1 else finding
    if on_ranks:
        yield from _soundness(on_ranks)
        yield Finding("ranks", _pointwise(outcome, on_ranks) / _allowed_round_off(problem))


def _explained(finding: Finding, problem: Problem, outcome: Outcome) -> Finding:
    """Runs may disagree for a reason that is no fault of the scheme.

    The run may have said so. Or its few cells may leave a larger error, which a grid of twice as
    many shows at the same step. These are counted apart.
    """
    if finding.oracle == "steady" and problem.scheme != "particles":
        finer = replace(problem, refinement=2)
        share = _steady(finer, solved(finer))
        return Finding("an error that finer cells remove", share) if share <= 1 else finding
    is_inexact = finding.oracle in _OF_ACCURACY or (
        finding.oracle == "rotation" and _shares_a_corner(problem) and problem.axes > 1
    )
    if is_inexact and _OWNING_UP & {*outcome.notice_codes}:
        return Finding("an error with its notice", 0.0)
    # Only without diffusion do crowds gather within a cell or two.
    is_limit = problem.scheme.startswith("macro") or problem.features["epsilon"] == "zero"
    if not (is_inexact and is_limit) or finding.oracle == "scales":
        return finding
    of_cells = _distance(solved(problem, halved=True), solved(replace(problem, refinement=2)))
    share = finding.share * _truncation(problem) / of_cells
    return Finding("an error below that of the cells", share) if share <= 1 else finding


def _compared(problem: Problem, outcome: Outcome) -> Iterator[Finding]:
    yield from _driving(problem, outcome)
    oracle = problem.features["oracle"]
    share = _ORACLES[oracle](problem, outcome)
    if share > 1 and "particles" in (problem.scheme, counterpart(problem).scheme):
        # Alignment can amplify the sampling error. More particles reduce that, but not a fault.
        crowded = replace(problem, particles=4 * PARTICLES)
        share = _ORACLES[oracle](crowded, solved(crowded))
    yield Finding(oracle, share)
