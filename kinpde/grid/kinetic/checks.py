"""Notices for a kinetic run whose headings or cells no longer resolve f."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.core.splitting import Check
from kinpde.errors import NoticeText
from kinpde.grid.kinetic.arrays import contract
from kinpde.grid.kinetic.state import KineticState
from kinpde.grid.spikes import spikes
from kinpde.grid.velocity.circle import VelocitySpace
from kinpde.grid.velocity.sphere import DEGREES, Sphere

# The size of the highest modes over the mass, summed over the cells.
_UNRESOLVED_ANGLES = 0.004
_UNRESOLVED_CURVATURE = 0.01
_UNRESOLVED_DEGREE = 0.01
# Clipping that has moved this share of the mass shows in the result.
_NOTICEABLE_CLIPPING = 0.01
# A crowd that bounces out of a corner has less than this share of the mass in spikes.
_TRAPPED = 0.3


def checks_of(state: KineticState) -> list[Check]:
    """Those that watch the solver `kinetic`, besides the resolution of its headings."""
    domain = state.domain
    checks: list[Check] = [partial(heavy_clipping, state)]
    if state.collision and state.collision.nonlocal_frames:
        checks.append(state.collision.nonlocal_frames.checks)
    elif domain.ndim:
        checks.append(partial(ill_posed_speed, state))
    closed = {axis for axis, _, side in domain.each_side() if side.closed and side.rule != "wrap"}
    if domain.walls or len(closed) > 1:
        checks.append(partial(trapped_crowd, state))
    return checks


def resolution(state: KineticState, temperature: float) -> Iterator[NoticeText]:
    """A notice when the last modes that are kept have grown large."""
    mass = float(state.integral(np.abs(state.moments()[0]))) or 1.0
    if isinstance(state.space, Sphere):
        return _on_the_sphere(state, state.space, mass)
    return _on_the_circle(state, state.space, mass, temperature)


def _on_the_circle(
    state: KineticState, space: VelocitySpace, mass: float, temperature: float
) -> Iterator[NoticeText]:
    field = state.field
    n = space.n_theta
    total = mass * n / (2 * math.pi)
    k = (n // 2 - 1) // state.law.fold * state.law.fold  # A nematic f has no odd modes.
    waves = np.c_[np.sin(n // 2 * space.theta), np.cos(k * space.theta), np.sin(k * space.theta)]
    sums = np.empty((4, field.flat.shape[1]))
    contract(field.flat, waves, sums)
    nyquist, cos, sin, _ = field.inner(sums)
    angles = state.integral(np.maximum(np.abs(nyquist), np.hypot(cos, sin))) / total
    if angles > _UNRESOLVED_ANGLES:
        enough = max(2 * n, 8 * math.ceil(1.25 / math.sqrt(temperature)))
        yield NoticeText(
            "unresolved_headings",
            f"the angles no longer resolve f, whose highest mode is {angles:.1%} of its mass; "
            f"raise solver.n_theta to {enough} or more",
        )
    highest = field.inner(field.data[-2 * n :]) if space.n_hermite > 1 else ()
    curvature = sum(state.integral(np.abs(plane)) for plane in highest) / (2 * total)
    if curvature > _UNRESOLVED_CURVATURE:
        yield NoticeText(
            "unresolved_curvature",
            f"the Hermite modes no longer resolve f, whose highest are {curvature:.1%} of its "
            f"mass; raise solver.n_hermite to {2 * space.n_hermite} or more",
        )


def _on_the_sphere(state: KineticState, sphere: Sphere, mass: float) -> Iterator[NoticeText]:
    f = state.field.flat
    count = 2 * sphere.degree + 1
    highest = sphere.basis[:, -count:].T * sphere.weights * (4 * np.pi / count) ** 0.5
    blocks = row_blocks(f.shape[1], 8 * len(f))
    sizes = np.concatenate([np.linalg.norm(highest @ f[:, cells], axis=0) for cells in blocks])
    share = state.integral(state.field.inner(sizes[None])[0, ...]) / mass
    if share > _UNRESOLVED_DEGREE:
        enough = next((n for n in DEGREES if n >= 2 * sphere.size), max(DEGREES))
        yield NoticeText(
            "unresolved_headings",
            f"the headings no longer resolve f, whose highest degree is {share:.1%} of its mass; "
            f"raise solver.headings to {enough} or more",
        )


def heavy_clipping(state: KineticState) -> Iterator[NoticeText]:
    """A notice if the floor under the density has changed the result."""
    if (share := state.total("clipped") / (state.initial_mass or 1)) > _NOTICEABLE_CLIPPING:
        remedy = state.space.key + " and solver.n_hermite" * (state.space.n_hermite > 1)
        yield NoticeText(
            "clipping",
            f"keeping the density positive has moved {share:.1%} of the mass to other headings; "
            f"raise {remedy}",
        )


def ill_posed_speed(state: KineticState) -> Iterator[NoticeText]:
    """A notice where a local speed makes the equation ill-posed."""
    if "density" not in state.law.speed.names:
        return
    speed, slope = state.law.speed.with_slope("density", state.present_crowd())
    density = state.moments()[0]
    jamming = state.integral(density * (speed + density * slope < -1e-6 * speed))
    if jamming > 0.01 * state.integral(density):
        yield NoticeText(
            "ill_posed_speed",
            "the speed falls faster than the density rises, so clumps shrink to the size of a "
            "cell; give model.radius and set solver.nonlocal = true",
        )


def trapped_crowd(state: KineticState) -> Iterator[NoticeText]:
    """A corner cell realigns what its walls reflect. With short steps its crowd never leaves."""
    density = state.field.companion(unruled="mirror")
    density.interior[..., 0] = state.moments()[0]
    remedy = "raise domain.cells until a cell is no larger than model.epsilon"
    room = state.integral(np.ones(state.field.cells))
    mean = float(state.integral(density.interior[..., 0]) / room)
    return spikes(density, mean, 10.0, _TRAPPED, remedy)
