"""The Python objects that a user adds to a run, and how a change in them is noticed."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np

from kinpde.splitting import Operator


@dataclass(frozen=True)
class OwnCode:
    """An initial function, a pair force, and operators to add to the splitting."""

    initial: Callable[..., Any] | None = None
    pair_force: Callable[..., Any] | None = None
    operators: Sequence[Operator] = ()

    def digests(self) -> dict[str, str]:
        """Hashes of the code that acts during a run, with the values that it refers to."""
        parts = {"pair_force": self.pair_force, "operators": list(self.operators)}
        return {
            name: hashlib.sha256(repr(_describe(part, 6)).encode()).hexdigest()[:16]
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
    if not depth or inspect.ismodule(thing) or inspect.isclass(thing):
        return getattr(thing, "__name__", type(thing).__name__)
    if isinstance(thing, list | tuple):
        return [_describe(item, depth - 1) for item in thing]
    if isinstance(thing, dict):
        return sorted((str(key), repr(_describe(item, depth - 1))) for key, item in thing.items())
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, _describe(thing.co_consts, depth - 1)
    if inspect.isfunction(thing):
        seen = inspect.getclosurevars(thing)
        parts = [thing.__code__, thing.__defaults__, dict(seen.nonlocals), dict(seen.globals)]
        return _describe(parts, depth)
    members = {k: v for k, v in vars(type(thing)).items() if not k.startswith("_")}
    return type(thing).__name__, _describe(members | getattr(thing, "__dict__", {}), depth)
