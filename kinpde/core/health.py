"""Whether a run is still right: faults that stop it, and checks that give notices."""

import re
from collections.abc import Iterable

from kinpde.compute.ranks import Ranks
from kinpde.core.own_operator import own_operators
from kinpde.core.splitting import Solver
from kinpde.core.state import Clock
from kinpde.errors import NoticeText

_STEPS_BETWEEN_CHECKS = 128


def is_check_due(clock: Clock) -> bool:
    """Checks are close together at first, when a short run has all of its steps."""
    return clock.steps % _STEPS_BETWEEN_CHECKS == 0 or clock.steps in (8, 32, 64)


class Health:
    """`notices` holds what has been said, so that each kind is given once for each key."""

    def __init__(self, solver: Solver, ranks: Ranks, notices: Iterable[NoticeText] = ()) -> None:
        self.solver, self._ranks, self.notices = solver, ranks, list(notices)

    def fault(self, clock: Clock) -> str | None:
        """What is wrong with the state, when and where; the same on all ranks."""
        state, when = self.solver.state, f"by t = {clock.time:g} (step {clock.steps})"
        for place in filter(None, self._ranks.gather(state.first_nonfinite())):
            return f"not finite {when}, first in {place}"
        edits = (operator.damage for operator in own_operators(self.solver))
        found = state.first_unphysical()
        for place in filter(None, self._ranks.gather(next(filter(None, edits), found))):
            return f"unphysical {when}, in {place}"
        return None

    def new_notices(self) -> list[NoticeText]:
        """The notices that have not been given yet."""
        known = len(self.notices)
        for check in self.solver.checks:
            for text in check():
                if text not in self.notices and _subject(text) not in map(_subject, self.notices):
                    self.notices.append(text)
        return self.notices[known:]


def _subject(text: NoticeText) -> tuple[str, list[str]]:
    """The code, and the first key that the notice names."""
    return text.code, re.findall(r"\b(?:model|solver|initial|domain)\.\w+", text)[:1]
