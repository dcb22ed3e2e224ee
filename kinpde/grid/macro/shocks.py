"""Notices for shocks of the macroscopic system, which is not conservative."""

import math
from collections.abc import Iterator

import numpy as np

from kinpde.errors import NoticeText
from kinpde.grid.macro.state import MacroState
from kinpde.grid.spikes import lines_along, spikes

# How many times denser a spike is than the start and than the cells two away, and the share of the
# mass in spikes that counts. Most pass, but at a curved wall they can last and grow, unless the
# scheme lets stuck crowds rebound.
_SPIKES, _SPIKES_AMONG_WALLS = (10.0, 0.1), (6.0, 0.005)
_MUCH_STUCK = 0.03  # of the mass


def _lines(state: MacroState) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Per axis, ρ, Ω along it and Ω, with that axis first and with its ghosts alone."""
    for axis, lines in enumerate(lines_along(state.field)):
        yield lines[..., 0], lines[..., 1 + axis], lines[..., 1:]


def _largest_turn(state: MacroState, closing: float) -> float:
    """The widest turn over three cells between streams that close in faster than `closing`."""
    ranks, least = state.field.ranks, 1.0
    crowded = 1e-3 * max(ranks.gather(state.density.max()))
    for density, u, heading in _lines(state):
        shock = (u[:-3] - u[3:] > closing) & (np.minimum(density[:-3], density[3:]) > crowded)
        least = min(
            least, np.einsum("...i,...i", heading[:-3], heading[3:]).min(initial=1.0, where=shock)
        )
    return math.acos(max(-1.0, min(ranks.gather(least))))


def strong_shocks(state: MacroState, turn: float, remedy: str) -> Iterator[NoticeText]:
    """For a scheme that leaves the kinetic limit where a shock turns the flow by `turn`."""
    if (found := _largest_turn(state, 0.05 * turn)) > turn:
        yield NoticeText(
            "strong_shock",
            f"a shock turns the flow by {found:.2g} radians, and across it this scheme does "
            f"not follow the kinetic limit; {remedy}",
        )


def unsettled_collisions(state: MacroState, rebounds: bool, remedy: str) -> Iterator[NoticeText]:
    """For any scheme: streams that have no side to turn to, and mass that piles up in a cell."""
    if _largest_turn(state, 2 - 1e-12):
        yield NoticeText(
            "head_on",
            "streams meet head-on, so round-off decides which way they turn; tilt one of "
            "them, or use the solver kinetic, which keeps their symmetry",
        )
    stuck = state.field.ranks.sum(state.most_stuck)
    if stuck and (share := stuck / state.integral(state.density)) > _MUCH_STUCK:
        yield NoticeText(
            "rebound",
            f"{share:.0%} of the mass was stuck in single cells and has rebounded, which the "
            "macroscopic system does not describe, so the later flow depends on the grid; "
            f"{remedy}",
        )
    factor, share = _SPIKES_AMONG_WALLS if state.domain.walls and not rebounds else _SPIKES
    yield from spikes(state.field, float(state.initial_peak), factor, share, remedy)
