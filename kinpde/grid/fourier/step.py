"""Steps of eighth order, whose length follows a tolerance.

The method is DOP853, from Hairer, Nørsett and Wanner, "Solving ordinary differential equations I",
with Lawson's integrating factor for the decay of each mode.
"""

import math

import numpy as np
from scipy.integrate import DOP853

from kinpde.compute.memory import aligned_zeros
from kinpde.core.splitting import Operator
from kinpde.errors import InputError
from kinpde.grid.fourier.equation import Equation
from kinpde.grid.fourier.expansion import Expansion
from kinpde.grid.fourier.kernels import combine
from kinpde.grid.fourier.state import FourierState

_STAGES = DOP853.n_stages
# The rows give each stage, then the result and its two error estimates. The columns weigh the
# start and then the rate at each stage.
_TABLEAU = np.c_[
    np.r_[np.ones(_STAGES + 1), 0, 0],
    np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]]),
]
_MOMENTS = np.r_[DOP853.C, 1, 1, 1]
_WAITS, _WHICH_WAIT = np.unique(
    np.subtract.outer(_MOMENTS, np.r_[0, DOP853.C]), return_inverse=True
)
_USED = [np.flatnonzero(row) for row in _TABLEAU]
_RESULT = _STAGES
# Some stages lie before earlier ones. A decay that is run backward must not amplify round-off.
_LARGEST_DECAY = 60.0
# A step's estimate covers all modes, most of which decay at once. On smooth flows it is some
# thousand times the error that a run of a few crossing times leaves in the density.
_PESSIMISM = 1000.0
_LARGEST_ESTIMATE = 3e-3  # Beyond this it is no guide, and the step may be unstable.
_SAFETY = 0.85
_MOST_GROWTH = 3.0
_SHORTEST = 1e-9  # of the first step


class FourierStep(Operator):
    """The state's pace holds the length that the next step should have, so a run can resume."""

    def __init__(
        self,
        state: FourierState,
        expansion: Expansion,
        equation: Equation,
        tolerance: float,
        first_step: float,
    ) -> None:
        self._pace = state.pace
        self._expansion = expansion
        self._equation = equation
        self._tolerance = tolerance
        self._allowed = min(_PESSIMISM * tolerance, _LARGEST_ESTIMATE)
        self._first_step = first_step
        modes, cells = equation.shape
        self._stacked = aligned_zeros((1 + _STAGES) * modes, cells)
        self._stages = self._stacked.reshape(1 + _STAGES, modes, cells)
        self._trial = aligned_zeros(modes, cells)

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        return self._pace["last_step"] or self._first_step

    def advance(self, state: FourierState, dt: float) -> None:
        """A step that misses the tolerance is taken again in shorter ones."""
        f = np.moveaxis(state.f, -1, 0)
        start = self._stages[0]
        count = f[0].size
        start[:, :count] = self._expansion.analysis @ f.reshape(len(f), count)
        left = dt
        while left > 0:
            length = left / math.ceil(left / self.max_dt * (1 - 1e-8))
            if self._try(state.now + dt - left, length):
                start[...] = self._trial
                left = left - length if length < left else 0.0
        f[...] = (self._expansion.synthesis @ start[:, :count]).reshape(f.shape)
        state.lag.time[...] = state.now + dt
        state.watch_roughness(start[0, :count])

    def _try(self, time: float, length: float) -> bool:
        """Leave the result in the trial, choose the next step, and say if this one will do."""
        start = self._stages[0]
        decay = self._equation.decay(start, time)
        longest = _LARGEST_DECAY / (decay.max() or 1e-300)
        if length > longest * (1 + 1e-6):
            self._pace["last_step"] = 0.9 * longest
            return False
        factors = np.exp(-np.outer(_WAITS * length, decay))[_WHICH_WAIT.reshape(_TABLEAU.shape)]
        weights = factors * (_TABLEAU * np.r_[1.0, np.full(_STAGES, length)])[..., None]

        def combined(row: int) -> np.ndarray:
            combine(weights[row], _USED[row], self._stacked, self._trial)
            return self._trial

        for stage in range(_STAGES):
            now = time + _MOMENTS[stage] * length
            self._equation.rate(combined(stage) if stage else start, now, self._stages[1 + stage])
        fifth, third = (float(np.vdot(error, error)) for error in map(combined, (-2, -1)))
        scale = self._allowed * math.sqrt(start[0] @ start[0])
        error = fifth / (scale * math.sqrt(fifth + 0.01 * third) or 1.0)
        error = error if math.isfinite(error) else math.inf
        change = min(_MOST_GROWTH, max(0.2, _SAFETY * (error or 1e-300) ** (-1 / 8)))
        # A step that an output time has cut short says little against a longer one.
        kept = self.max_dt if change == _MOST_GROWTH else 0.0
        self._pace["last_step"] = min(longest, max(kept, change * length))
        if self.max_dt < _SHORTEST * self._first_step:
            raise InputError(
                f"no step meets solver.tolerance = {self._tolerance:g}, since the solution is not "
                "smooth in time; use the solver kinetic"
            )
        combined(_RESULT)
        return error <= 1
