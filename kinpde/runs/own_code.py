"""The Python objects that a user adds to a run, and how a change in them is noticed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from kinpde.core.code import digest
from kinpde.core.splitting import Operator
from kinpde.diagnostics.own import Diagnostics, by_name
from kinpde.errors import InputError, refuse


@dataclass(frozen=True)
class OwnCode:
    """An initial function, a pair force, operators to add to the splitting, and diagnostics."""

    initial: Callable[..., Any] | None = None
    pair_force: Callable[..., Any] | None = None
    operators: Sequence[Operator] = ()
    diagnostics: Diagnostics = ()

    def __post_init__(self) -> None:
        for name in ("initial", "pair_force"):
            if (value := getattr(self, name)) is not None and not callable(value):
                raise InputError(f"{name} must be a function, not {type(value).__name__}")
        listed = isinstance(self.operators, Sequence)
        if not (listed and all(isinstance(item, Operator) for item in self.operators)):
            raise refuse("operators", self.operators, "must be a list of kinpde.Operator instances")
        by_name(self.diagnostics)

    def changes(self, given: Mapping[str, Any] | None) -> dict[str, Any]:
        """A user's `set`, with the key that an initial function implies."""
        if not isinstance(given, Mapping | None):
            raise refuse("set", given, 'must be a dict, such as {"model.sigma": 0.3}')
        return {**(given or {}), **({"initial": {"kind": "function"}} if self.initial else {})}

    def digests(self) -> dict[str, str]:
        """Hashes of the code that acts during a run, with the values that it refers to."""
        parts: dict[str, Any] = {"pair_force": self.pair_force, "operators": list(self.operators)}
        parts["diagnostics"] = by_name(self.diagnostics)
        return {name: digest(part) for name, part in parts.items() if part}
