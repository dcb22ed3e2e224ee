"""The discrete Vicsek model with guiding leaders."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.models.discrete import DiscreteVicsek, GuidingLeaders
from kinpde.particles.flocks.twin import plain_headings
from kinpde.verify.checks import SIGMAS, Measurement, check, small
from kinpde.verify.harness import build, observe, solve


@check
def one_step() -> Iterator[Measurement]:
    leaders: dict[str, Any] = {"count": 25, "capacity": 6, "interval": 3, "visual_range": 2.5}
    changes = {
        "solver.particles": 300,
        "model.leaders": leaders,
        "model.noise": 0.0,
        "model.radius": 1.5,
    }
    built, errors = build("leader_follower", "discrete", changes), []
    model = DiscreteVicsek(speed=0.5, radius=1.5, noise=0.0, leaders=GuidingLeaders(**leaders))
    for step in range(6):
        before = observe(built)
        x, v = before["position"] @ [1, 1j], before["velocity"] @ [1, 1j]
        expected = plain_headings(model, [20.0, 20.0], x, v / 0.5, meeting=step % 3 == 0)
        built.advance(0.5)
        after, moved = observe(built), x + 0.25 * expected
        errors.append(after["velocity"] @ [1, 1j] / 0.5 - expected)
        errors.append(after["position"] @ [1, 1j] - (moved.real % 20 + 1j * (moved.imag % 20)))
    yield small("against plain NumPy, over six steps", np.array(errors), 1e-12)


@check
def polarisation() -> Iterator[Measurement]:
    pure = {"model.leaders.count": 0, "model.stop": None, "model.burn_in": 1.0}
    found = solve("leader_follower", "discrete", 500.0, pure | {"model.noise": 0.0})
    yield Measurement("without noise", float(found["polarisation"]), 1, 1e-6)
    # With full noise N^(1/2) Φ has Rayleigh's law, independently at every step.
    found = solve("leader_follower", "discrete", 501.0, pure | {"model.noise": 2 * math.pi})
    tolerance = SIGMAS * math.sqrt((1 - math.pi / 4) / 1000)
    yield Measurement(
        "at full noise, times √N",
        float(found["mean_polarisation"]) * 1000**0.5,
        math.pi**0.5 / 2,
        tolerance,
    )
    # One step from perfect order leaves ⟨cos U⟩ for U uniform on ±η/2.
    ordered = {"model.noise": 2.0, "initial.angle": 1.0, "solver.particles": 20_000}
    found = solve("leader_follower", "discrete", 0.5, pure | ordered)
    yield Measurement(
        "a step from order at η = 2",
        float(found["polarisation"]),
        math.sin(1),
        SIGMAS * 0.14 / 20_000**0.5,
    )
