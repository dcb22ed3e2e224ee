"""Whether a run is still right: faults that stop it, and doubts that it gives notice of."""

import re
from collections.abc import Iterable
from typing import Any

from kinpde.compute.ranks import Ranks
from kinpde.core.splitting import Clock, Operator, Solver

_STEPS_BETWEEN_CHECKS = 128


def is_check_due(clock: Clock) -> bool:
    """Checks are close together at first, when a short run has all of its steps."""
    return clock.steps % _STEPS_BETWEEN_CHECKS == 0 or clock.steps in (8, 32, 64)


class Health:
    """`notices` holds what has been said, so that each kind of doubt is given once in a run."""

    def __init__(self, solver: Solver, ranks: Ranks, notices: Iterable[str] = ()) -> None:
        self._solver, self._ranks, self.notices = solver, ranks, list(notices)

    def fault(self, clock: Clock) -> str | None:
        """What is wrong with the state, when and where; the same on all ranks."""
        state, when = self._solver.state, f"by t = {clock.time:g} (step {clock.steps})"
        for place in filter(None, self._ranks.gather(state.first_nonfinite())):
            return f"not finite {when}, first in {place}"
        edits = (o.damage for o in self._solver.operators if isinstance(o, OwnOperator))
        found = state.first_unphysical()
        for place in filter(None, self._ranks.gather(next(filter(None, edits), found))):
            return f"unphysical {when}, in {place}"
        return None

    def new_notices(self) -> list[str]:
        """The doubts that have not been given yet."""
        known = len(self.notices)
        for doubt in self._solver.doubts:
            for sentence in doubt():
                if _kind(sentence) not in map(_kind, self.notices):
                    self.notices.append(sentence)
        return self.notices[known:]


def _kind(sentence: str) -> str:
    return re.sub(r"-?\d[\d.,]*(e[-+]?\d+)?|\binf\b", "", sentence)


class OwnOperator(Operator):
    """A user's operator. It is checked at once, since the next step may hide what it broke."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.damage: str | None = None

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        return self.operator.max_dt

    def advance(self, state: Any, dt: float) -> None:
        state.before_edit()
        self.operator.advance(state, dt)
        damage = state.after_edit()
        if damage and not self.damage:
            self.damage = f"{damage} after the operator {type(self.operator).__name__}"
