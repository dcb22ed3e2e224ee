"""Which settings may change while a simulation runs."""

from collections.abc import Mapping
from typing import Any

from kinpde.case.plan import Run
from kinpde.case.settings import flattened
from kinpde.core.section import dumped
from kinpde.errors import refuse

_PRESENTATION = ("time.", "output.", "figure.")


def changed_run(run: Run, changes: Mapping[str, Any]) -> tuple[Run, bool]:
    """The run with these changes, and whether its solver must be built anew."""
    if not isinstance(changes, Mapping):
        raise refuse("set", changes, 'must be a dict, such as {"model.sigma": 0.3}')
    pinned = run.changed({f"solver.{k}": v for k, v in run.recipe.pinned(run.problem).items()})
    new = pinned.changed(changes)
    before, after = _settings(pinned), _settings(new)
    keys = sorted(key for key in before | after if before.get(key) != after.get(key))
    fixed = [f"model.{key}" for key in ("name", *run.problem.model.fixed)]
    adjustable = [f"solver.{key}" for key in run.recipe.adjustable]
    for key in keys:
        if key in fixed or not (key in adjustable or key.startswith(("model.", *_PRESENTATION))):
            reason = "cannot change while a simulation runs; start a new one"
            raise refuse(key, after.get(key), reason)
    return new, new.has_code() or any(not key.startswith(_PRESENTATION) for key in keys)


def _settings(run: Run) -> dict[str, Any]:
    return flattened(dumped(run.problem) | {"solver": dumped(run.recipe)})
