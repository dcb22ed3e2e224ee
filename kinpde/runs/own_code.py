"""The Python objects that a user adds to a run, and how a change in them is noticed."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from kinpde.core.splitting import Operator
from kinpde.errors import InputError, refuse


@dataclass(frozen=True)
class OwnCode:
    """An initial function, a pair force, and operators to add to the splitting."""

    initial: Callable[..., Any] | None = None
    pair_force: Callable[..., Any] | None = None
    operators: Sequence[Operator] = ()

    def __post_init__(self) -> None:
        for name in ("initial", "pair_force"):
            if (value := getattr(self, name)) is not None and not callable(value):
                raise InputError(f"{name} must be a function, not {type(value).__name__}")
        listed = isinstance(self.operators, Sequence)
        if not (listed and all(isinstance(item, Operator) for item in self.operators)):
            raise refuse("operators", self.operators, "must be a list of kinpde.Operator instances")

    def digests(self) -> dict[str, str]:
        """Hashes of the code that acts during a run, with the values that it refers to."""
        parts = {"pair_force": self.pair_force, "operators": list(self.operators)}
        return {
            name: hashlib.sha256(repr(_describe(part, 8)).encode()).hexdigest()[:16]
            for name, part in parts.items()
            if part
        }


def _describe(thing: Any, depth: int) -> Any:
    """Nested plain values that stay the same from one process to the next."""
    thing = getattr(thing, "py_func", thing)
    if isinstance(thing, np.ndarray):
        return thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()
    if isinstance(thing, int | float | complex | str | bytes | np.generic | None):
        return thing
    if not depth or inspect.ismodule(thing) or inspect.isbuiltin(thing):
        return getattr(thing, "__name__", type(thing).__name__)
    if isinstance(thing, partial):
        return _describe([thing.func, thing.args, thing.keywords], depth)
    if inspect.ismethod(thing):
        return _describe([thing.__func__, thing.__self__], depth)
    if isinstance(thing, list | tuple):
        return [_describe(item, depth - 1) for item in thing]
    if isinstance(thing, dict):
        return sorted((str(key), repr(_describe(item, depth - 1))) for key, item in thing.items())
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, _describe(thing.co_consts, depth - 1)
    if inspect.isfunction(thing):
        seen = inspect.getclosurevars(thing)
        defaults = thing.__defaults__, thing.__kwdefaults__
        return _describe(
            [thing.__code__, *defaults, dict(seen.nonlocals), dict(seen.globals)], depth
        )
    kind = thing if inspect.isclass(thing) else type(thing)
    holders = [*kind.__mro__[::-1], thing]
    members = {k: v for holder in holders for k, v in getattr(holder, "__dict__", {}).items()}
    own = {k: v for k, v in members.items() if k == "__call__" or not k.startswith("__")}
    return kind.__name__, _describe(own, depth)
