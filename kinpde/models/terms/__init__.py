"""The terms of an alignment model's equation. Each file here is one, and is found by itself.

∂t f + ∇·(speed ω f) + ∂θ((−∇V·ω⊥) f) = (alignment + spin + noise + tumbling)/ε
"""

import pkgutil
from dataclasses import MISSING, fields
from functools import cache
from importlib import import_module
from typing import Any, get_type_hints

from kinpde.models.terms.base import Term


@cache
def offered_by(model: str) -> list[type[Term]]:
    """The terms that give a model its keys."""
    modules = [import_module(f"{__name__}.{file.name}") for file in pkgutil.iter_modules(__path__)]
    classes = [
        kind for module in modules for kind in vars(module).values() if isinstance(kind, type)
    ]
    return [kind for kind in classes if issubclass(kind, Term) and kind.model == model]


def keys_of(model: str) -> dict[str, Any]:
    """Those keys with their types and defaults, as pydantic takes them."""
    keys = {}
    for kind in offered_by(model):
        types = get_type_hints(kind, include_extras=True)
        for key in fields(kind):
            keys[key.name] = types[key.name], ... if key.default is MISSING else key.default
    return keys


def terms_from(model: str, keys: object) -> list[Term]:
    """Each of a model's terms, with the values that its keys have as attributes of an object."""
    return [
        kind(**{key.name: getattr(keys, key.name) for key in fields(kind)})
        for kind in offered_by(model)
    ]
