"""The sampled solvers of a swarm against its direct sum, with small groups far away."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.initial.shapes import sample_mixture
from kinpde.models.initial import Mixture
from kinpde.verify.checks import SIGMAS, Measurement, check, small, study
from kinpde.verify.forces import SAMPLED, group, swarm
from kinpde.verify.harness import build, observe

_BODIES, _COPIES, _EPSILON = 400, 16, 0.01


def mixture(seed: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Random terms, and a flock with one or two far groups of 1.5% to 6% of the agents."""
    rng = np.random.default_rng([seed, 13])
    axes = 1 + seed % 3
    terms: list[dict[str, Any]] = [
        {"motsch_tadmor": {"gamma": rng.uniform(0.5, 2)}},
        {"cucker_smale": {"gamma": rng.uniform(0, 1)}, "motsch_tadmor": {"gamma": 1.0}},
        {"zones": {"repulsion": 0.3, "alignment": 1.0, "attraction": 0.01}},
        {"zones": {"alignment": 1.0, "attraction": 0.5}, "topological_mass": 0.01},
    ]
    groups = []
    for _ in range(rng.integers(1, 3)):
        way = rng.normal(size=axes)
        place = way / np.linalg.norm(way) * 10 ** rng.uniform(1.3, 2.5)
        weight = rng.choice([6, 8, 24]) / _BODIES
        groups.append(group(list(place), list(rng.normal(size=axes)), 0.3, 0.1, weight=weight))
    rest = 1 - sum(far["weight"] for far in groups)
    return terms[seed // 3 % 4], [*groups, group([0.0] * axes, [0.0] * axes, 0.5, 0.1, weight=rest)]


def _run(
    case: dict[str, Any], solver: str, start: dict[str, np.ndarray]
) -> tuple[np.ndarray, bool]:
    """The velocities at t = 1 as (body, copy, component), and whether there is a notice."""
    built = build(case, solver, initial=lambda *_: start)
    built.advance(1.0)
    velocity = observe(built)["velocity"]
    noticed = any(True for doubt in built.solver.checks for _ in doubt())
    return velocity.reshape(_BODIES, -1, velocity.shape[1]), noticed


def _measure(seeds: range) -> Iterator[Measurement]:
    """The sampled solvers get many copies of each body, which leaves the mean field as it is."""
    excess: dict[str, list[float]] = {}
    for seed in seeds:
        model, groups = mixture(seed)
        case = swarm("", model | {"epsilon": _EPSILON}, groups, 0) | {"seed": seed, "solver": {}}
        sample = sample_mixture(
            Mixture.model_validate({"groups": groups}), 1 + seed % 3, _BODIES, seed
        )
        bodies = {"position": sample.position, "velocity": sample.velocity}
        copies = {name: np.repeat(values, _COPIES, axis=0) for name, values in bodies.items()}
        topological = "topological_mass" in model
        exact = (
            _run(case, "topological_direct", copies)
            if topological
            else _run(case, "direct", bodies)
        )[0]
        ends = np.rint(_BODIES * np.cumsum([g["weight"] for g in groups])).astype(int)[:-1]
        for solver in ["topological_nanbu"] if topological else SAMPLED:
            own = {"solver": {"partners": 8}} if solver == "mean_field_mc" else {}
            found, noticed = _run(case | own, solver, copies)
            changes = np.split(exact.mean(axis=1) - sample.velocity, ends)
            for gaps, change in zip(np.split(found - exact, ends), changes, strict=True):
                error = gaps.std(axis=(0, 1)) / math.sqrt(len(gaps) * _COPIES)
                allowed = SIGMAS * error + _EPSILON * (1 + abs(change.mean(axis=0)))
                excess.setdefault(solver, []).append(max(abs(gaps.mean(axis=(0, 1))) / allowed))
            excess.setdefault("notices", []).append(noticed)
    yield small("runs that gave a notice", sum(excess.pop("notices")), 0)
    for solver, ratios in excess.items():
        yield small(f"{solver}: largest error over 4 s.e. + ε", np.array(ratios), 1)


@check
def far_groups() -> Iterator[Measurement]:
    yield from _measure(range(12))


@study
def many_far_groups() -> Iterator[Measurement]:
    yield from _measure(range(12, 48))
