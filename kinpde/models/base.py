"""What every model is. Each file of this package that defines one is found by itself."""

import pkgutil
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import kinpde.models
from kinpde.core.section import Section

if TYPE_CHECKING:
    from kinpde.models.terms.base import Term


class Use(NamedTuple):
    """A `row` of the support table that a case needs, because its `key` has this `value`."""

    row: str
    key: str
    value: object


class Model(Section):
    """A subclass that gives `name` a default is a model that a case can name.

    Solvers take a whole `family`. The `fixed` keys cannot change while a simulation runs.
    """

    name: str

    family: ClassVar[str]
    fixed: ClassVar[tuple[str, ...]] = ()

    @property
    def terms(self) -> "list[Term]":
        """The parts of its equation, which a scheme must consume."""
        return []

    def uses(self) -> Iterator[Use]:
        """The rows of the support table that this model needs."""
        yield Use(f"the {self.family} models", "model.name", self.name)


@cache
def models() -> dict[str, type[Model]]:
    """All models by name."""
    found = {}
    for module in pkgutil.iter_modules(kinpde.models.__path__):
        if module.name in ("problem", "terms"):  # The first is made from this list.
            continue
        for kind in vars(import_module(f"kinpde.models.{module.name}")).values():
            is_model = isinstance(kind, type) and issubclass(kind, Model)
            if is_model and not kind.model_fields["name"].is_required():
                found[kind.model_fields["name"].default] = kind
    return found
