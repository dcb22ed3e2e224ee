"""A user's Python objects as settings: how they are named in a file, and how a change shows."""

import hashlib
import inspect
from functools import partial
from types import CodeType
from typing import Any, Self

import numpy as np

from kinpde.errors import InputError

PREFIX = "python:"


class Code(str):
    """The text "python:name:digest", which carries its object along while it stays in memory.

    `thing` is None if the text was read back from a file.
    """

    thing: Any = None

    @classmethod
    def of(cls, thing: Any) -> Self:
        """Name a function or an instance."""
        name = getattr(thing, "__name__", type(thing).__name__)
        code = cls(f"{PREFIX}{name}:{digest(thing)}")
        code.thing = thing
        return code

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def required(self) -> Any:
        """The object, which a file cannot hold."""
        if self.thing is None:
            raise InputError(f"{str(self)!r} stood for a Python object; pass that object again")
        return self.thing


def digest(thing: Any) -> str:
    """A hash of code, with the values that it refers to."""
    return hashlib.sha256(repr(_describe(thing, 8)).encode()).hexdigest()[:16]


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
