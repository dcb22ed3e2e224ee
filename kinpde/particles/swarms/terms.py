"""A swarm's pair terms as the plain numbers that kernels read."""

import math
from typing import NamedTuple

import numpy as np

from kinpde.core.splitting import Operator
from kinpde.models.swarm import Communication, Swarm
from kinpde.particles.box import PERIODIC, Box


class Terms(NamedTuple):
    """A swarm's pair terms as plain numbers; a term that is absent has zero strength."""

    dimensions: int
    led: bool
    reciprocal: bool  # whether a partner feels exactly the opposite force
    aligns_only: bool  # whether the force is just RATE (w − v)
    cucker_smale: tuple[float, ...]  # strength, scale², gamma
    motsch_tadmor: tuple[float, ...]
    own_influence: float  # Motsch–Tadmor's H(0)
    morse: tuple[float, ...]  # for attraction, then repulsion: strength/length, 1/length
    zones: tuple[float, ...]  # the three strengths, then core²
    zone_limits: tuple[float, ...]  # (from², to²) for each of the three
    cone: tuple[float, ...]  # the cosine at the rim, p1, p2
    stochastic_cone: bool
    noise: float
    periods: tuple[float, ...]  # 0 where an axis is not periodic
    own_force: int  # the address of the user's compiled force, or 0


class Interaction(Operator):
    """An operator that applies pair terms."""

    terms: Terms


def terms_of(model: Swarm, box: Box, own_force: int = 0) -> Terms:
    """`own_force` comes from `compiled_pair_force`."""

    def numbers(h: Communication | None) -> tuple[float, ...]:
        return (h.strength, h.scale**2, h.gamma) if h else (0.0, 1.0, 0.0)

    morse, zones, cone = (0.0,) * 4, (0.0,) * 4, (-2.0, 1.0, 1.0)
    limits: tuple[float, ...] = (0.0, math.inf) * 3
    if m := model.morse:
        pull, push = 1 / m.attraction_length, 1 / m.repulsion_length
        morse = (m.attraction * pull, pull, m.repulsion * push, push)
    if z := model.zones:
        zones = (z.repulsion, z.alignment, z.attraction, max(z.core**2, 1e-300))
        if z.radii:
            limits = tuple(r**2 for r in (0.0, z.radii[0], *z.radii[:2], *z.radii[1:]))
    if c := model.cone:
        cone = (math.cos(min(c.angle / 2, math.pi)) - 1e-12, c.p1, c.p2)
    periods = (*np.where(box.kinds == PERIODIC, box.sides, 0.0).tolist(), 0.0, 0.0)[:3]
    return Terms(
        len(box.sides),
        bool(model.leaders),
        not (model.motsch_tadmor or model.cone or model.leaders or own_force),
        not (
            model.motsch_tadmor
            or model.morse
            or model.zones
            or model.cone
            or model.noise
            or own_force
        ),
        numbers(model.cucker_smale),
        numbers(model.motsch_tadmor),
        model.motsch_tadmor.peak if model.motsch_tadmor else 0.0,
        morse,
        zones,
        limits,
        cone,
        bool(model.cone and model.cone.stochastic),
        model.noise,
        periods,
        own_force,
    )
