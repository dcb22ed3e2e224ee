"""What happens at the sides of the box. Each file here is one kind, and is found by itself."""

import pkgutil
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any

from kinpde.core.code import PREFIX, Code
from kinpde.domain.boundaries.base import Boundary
from kinpde.errors import suggest


@cache
def kinds() -> dict[str, type[Boundary]]:
    """The boundaries that a case can name."""
    modules = (
        import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    )
    classes = [
        kind for module in modules for kind in vars(module).values() if isinstance(kind, type)
    ]
    return {kind.name: kind for kind in classes if issubclass(kind, Boundary) and kind.name}


def as_setting(side: Any) -> Any:
    """One side as a case holds it: a name, a table, or the `Code` of a user's object."""
    if isinstance(side, type) and issubclass(side, Boundary):
        raise ValueError(f"should be an instance, such as {side.__name__}()")
    if isinstance(side, Code) and side.thing is not None:
        side = side.thing
    if isinstance(side, Boundary):
        return side.setting() if type(side) in kinds().values() else Code.of(side)
    if isinstance(side, str) and side.startswith(PREFIX):
        return Code(side)
    name = side.get("kind") if isinstance(side, Mapping) else side
    if not isinstance(name, str) or name not in kinds():
        raise ValueError(f"unknown. {suggest(name, kinds())}")
    return boundary_of(side).setting()


def boundary_of(setting: Any) -> Boundary:
    """The object for what `as_setting` gave."""
    if isinstance(setting, Code):
        return setting.thing or _Forgotten(setting)
    if isinstance(setting, str):
        setting = {"kind": setting}
    return kinds()[setting["kind"]].from_keys({k: v for k, v in setting.items() if k != "kind"})


class _Forgotten(Boundary):
    """A user's boundary as a stored case names it. Its results can be read, but not carried on."""

    def __init__(self, code: Code) -> None:
        self.code = code
