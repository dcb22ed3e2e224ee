"""Particles at those sides of the box that the kernels leave open."""

import numpy as np

from kinpde.domain.boundaries.base import ParticleSide
from kinpde.domain.box import Domain
from kinpde.errors import InputError
from kinpde.particles.box import OPEN, Box
from kinpde.particles.box_tracer import kind_of
from kinpde.particles.state import ParticleState


class Sides:
    """Hands each boundary the particles that have crossed it. Those that go are left outside."""

    def __init__(self, domain: Domain, box: Box, traced: bool) -> None:
        """If flights are `traced`, the mirrors and diffuse sides have acted already."""
        self._sides = [
            (axis, high, boundary, (domain.upper if high else domain.lower)[axis])
            for axis, high, boundary in domain.each_side()
            if box.kinds[axis] == OPEN
            and boundary.rule in (None, "mirror")
            and not (traced and kind_of(boundary) != OPEN)
        ]
        self.sends_back = any(boundary.name != "absorb" for _, _, boundary, _ in self._sides)

    def meet(self, state: ParticleState, time: float, curvature: np.ndarray | None = None) -> None:
        """A particle whose normal velocity is reversed has its `curvature` reversed too."""
        for axis, high, boundary, place in self._sides:
            side = ParticleSide(axis, high, place, time, state.streams.generator())
            rows = np.flatnonzero(side.outward * (state.position[:, axis] - place) > 0)
            # Every rank sees all who cross, by identity, so that the draws do not depend on ranks.
            parts = state.ranks.gather(
                (state.identities_of(rows), state.position[rows], state.velocity[rows])
            )
            identities, position, velocity = map(np.concatenate, zip(*parts, strict=True))
            if not len(order := np.argsort(identities)):
                continue
            position, velocity = position[order], velocity[order]
            if boundary.rule:
                side.reflect(position, velocity)
            else:
                stay = self._staying(boundary.crossed(position, velocity, side), len(order))
                if (side.outward * (position[stay, axis] - place) > 0).any():
                    name = type(boundary).__name__
                    raise InputError(f"{name}.crossed keeps particles that it leaves outside")
                position[~stay, axis] = place + side.outward * (1 + abs(place))
            own = np.searchsorted(identities[order], state.identities_of(rows))
            position, velocity = position[own], velocity[own]
            if curvature is not None and boundary.name != "diffuse":
                curvature[rows[velocity[:, axis] * state.velocity[rows, axis] < 0]] *= -1
            state.position[rows], state.velocity[rows] = position, velocity

    @staticmethod
    def _staying(answer: object, count: int) -> np.ndarray:
        stay = np.asarray(answer)
        if stay.dtype != bool or stay.shape not in ((), (count,)):
            raise InputError(
                "a boundary's crossed must return True, False, or one for each particle"
            )
        return np.broadcast_to(stay, count)
