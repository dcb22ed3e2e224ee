"""Whether the angles and the Hermite modes still resolve f."""

import math
from collections.abc import Iterator

import numpy as np

from kinpde.errors import NoticeText
from kinpde.grid.kinetic.state import KineticState, contract

# The size of the highest modes over the mass, summed over the cells.
_UNRESOLVED_ANGLES = 0.004
_UNRESOLVED_CURVATURE = 0.01


class Resolution:
    """Words a notice when the last modes that are kept have grown large."""

    def __init__(self, state: KineticState, temperature: float) -> None:
        self._state, self._temperature = state, temperature

    def tails(self) -> tuple[float, float]:
        """The shares of the two highest Fourier modes, and of the two highest Hermite modes."""
        state = self._state
        field, n, mass = state.field, state.space.n_theta, np.abs(state.moments()[0])
        total = state.integral(mass) * n / (2 * math.pi) or 1.0
        # A nematic f has no odd modes.
        k, sums = (n // 2 - 1) // state.fold * state.fold, np.empty((4, *field.data.shape[1:]))
        waves = np.c_[
            np.sin(n // 2 * state.theta), np.cos(k * state.theta), np.sin(k * state.theta)
        ]
        contract(field.flat, waves, sums.reshape(4, -1))
        nyquist, cos, sin, _ = field.inner(sums)
        angles = state.integral(np.maximum(np.abs(nyquist), np.hypot(cos, sin))) / total
        highest = field.inner(field.data[-2 * n :]) if state.space.n_hermite > 1 else ()
        curvature = sum(state.integral(np.abs(plane)) for plane in highest) / (2 * total)
        return float(angles), float(curvature)

    def __call__(self) -> Iterator[NoticeText]:
        angles, curvature = self.tails()
        space = self._state.space
        if angles > _UNRESOLVED_ANGLES:
            enough = max(2 * space.n_theta, 8 * math.ceil(1.25 / math.sqrt(self._temperature)))
            yield (
                NoticeText(
                    "unresolved_headings",
                    f"the angles no longer resolve f, whose highest mode is {angles:.1%} of its "
                    f"mass; raise solver.n_theta to {enough} or more",
                )
            )
        if curvature > _UNRESOLVED_CURVATURE:
            yield (
                NoticeText(
                    "unresolved_curvature",
                    f"the Hermite modes no longer resolve f, whose highest are {curvature:.1%} of "
                    f"its mass; raise solver.n_hermite to {2 * space.n_hermite} or more",
                )
            )
