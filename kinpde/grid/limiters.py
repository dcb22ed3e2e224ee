"""Slopes and face values within the bounds of the monotonised central (MC) limiter."""

from kinpde.compute.jit import inline
from kinpde.compute.lanes import Lanes, fma, maximum, minimum


@inline
def half_slope(behind: Lanes, ahead: Lanes) -> Lanes:
    """Half the MC-limited slope: minmod(behind, ahead, (behind + ahead)/4)."""
    return _limited(behind, ahead, 0.25 * (behind + ahead))


@inline
def _limited(behind: Lanes, ahead: Lanes, slope: Lanes) -> Lanes:
    low, high = minimum(0.0, maximum(behind, ahead)), maximum(0.0, minimum(behind, ahead))
    return minimum(high, maximum(low, slope))


@inline
def face_value(upwind: Lanes, centre: Lanes, downwind: Lanes, courant: Lanes) -> Lanes:
    """What leaves a cell through its downwind face, over |courant|."""
    behind, ahead, size = centre - upwind, downwind - centre, abs(courant)
    slope = fma((1 + size) * (1 / 6), behind, (2 - size) * (1 / 6) * ahead)
    return fma(1.0 - size, _limited(behind, ahead, slope), centre)
