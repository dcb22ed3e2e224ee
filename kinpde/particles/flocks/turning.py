"""How aligning agents turn and fly. This object alone chooses the kernels that do it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from kinpde.core.splitting import Operator, StepLimit
from kinpde.errors import NoticeText
from kinpde.models.alignment import Alignment
from kinpde.models.terms.torque import Torque
from kinpde.particles.flocks import plain_step
from kinpde.particles.flocks.aligning import AligningFlock
from kinpde.particles.flocks.few_neighbours import check_neighbours
from kinpde.particles.flocks.general_step import DEFAULT_STEP, GeneralStep
from kinpde.particles.flocks.landscape import Landscape

_COARSE_STEP = 3  # default steps
_LARGEST_TURN = 0.5  # by a potential in one step, in radians


class Turning:
    """The `operators` of a Strang splitting, of which the last one moves the agents.

    Any law takes the general step. At unit rate and speed a quicker one joins the noise of two
    steps in a row. `dt` is the step that the user has `given`, or else the default.
    """

    def __init__(
        self,
        model: Alignment,
        state: AligningFlock,
        given: float | None,
        entering: Sequence[Callable[[float], dict[str, Any]]],
    ) -> None:
        law = model.law
        self._state = state
        self._given = given
        self._general: GeneralStep | None = None
        self._fine = math.inf  # the default step, apart from what the general step asks for
        self.limits: list[StepLimit] = []
        self.operators: list[Operator]
        if law.turns_as_vicsek and law.rate.constant == law.speed.constant == 1:
            self.operators = self._plain_operators(model)
        else:
            self._general = GeneralStep(state, model.epsilon, given, entering)
            self.operators = [self._general]
            self.limits.append(Landscape(law, state.domain, state))
        if model.potential:
            steepest = model.potential.steepest(state.domain)
            self._fine = min(self._fine, _LARGEST_TURN / (steepest or 1e-300))
        self.dt = given or self._fine

    def _plain_operators(self, model: Alignment) -> list[Operator]:
        """By default a step resolves strong noise, and crosses at most half a neighbourhood."""
        epsilon = model.epsilon
        self._fine = min(DEFAULT_STEP * model.alignment_time, (self._state.radius or math.inf) / 2)
        if curvature := model.curvature:
            return [plain_step.Turn(epsilon), plain_step.ControlCurvature(curvature, epsilon)]
        torque = model.term(Torque)
        sigma = torque.sigma if torque else model.temperature
        self._fine = min(self._fine, epsilon / sigma / 4)
        align = plain_step.FollowTorque(torque, epsilon) if torque else plain_step.Align(epsilon)
        return [plain_step.AngularNoise(sigma / epsilon), align]

    @property
    def enters_obliquely(self) -> bool:
        """Whether the step is of second order at open sides, if newcomers fly along them too."""
        return bool(self._general)

    def begin(self, time: float) -> None:
        """Take the pace from a new state."""
        if self._general:
            self._general.measure(time)

    def checks(self) -> Iterator[NoticeText]:
        """Notices for a given step that is far above the default, and for too few neighbours."""
        step = self.dt
        needed = fine = self._fine
        if self._general:
            step = self._general.max_dt
            needed = min(needed, self._general.needed)
            fine = min(fine, self._general.default)
        if self._given and step > _COARSE_STEP * needed * (1 + 1e-9):
            yield NoticeText(
                "coarse_step",
                "the step is coarse for the turning of the agents or for their radius; lower "
                f"solver.dt to {fine:.2g}, its default",
            )
        if self._state.feels_crowd:
            yield from check_neighbours(self._state)
