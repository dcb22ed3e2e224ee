"""What every term is."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Annotated, Any, ClassVar, Literal

from kinpde.core.coefficient import Coefficient
from kinpde.core.formula import formula_in
from kinpde.core.splitting import Operator
from kinpde.core.variables import CROWD, LAW_VARIABLES
from kinpde.models.base import Use

# The type of a key that is a number or a formula, and is never negative.
LawValue = Annotated[Any, formula_in(*LAW_VARIABLES, lowest=0)]
# What a term's coefficients are, which says how closely a step must follow their changes:
# rates over ε, a speed, a potential, or rates in the case's own time.
Role = Literal["turning", "flight", "potential", "source"]


@dataclass(frozen=True)
class Term:
    """One part of the equation. Its fields are keys of the case's `[model]`.

    A model always has all of its terms. One whose keys are at their defaults may do nothing.
    """

    model: ClassVar[str] = ""  # "vicsek", or "alignment" for every model of that family
    role: ClassVar[Role] = "source"
    columns: ClassVar[tuple[str, ...]] = ()  # what each particle carries for this term

    @property
    def coefficients(self) -> list[Coefficient]:
        """Those of its keys that steps must follow in time and in place."""
        return []

    def uses(self) -> Iterator[Use]:
        """The rows of the support table that it needs; by default one for each key that is set."""
        for key in fields(self):
            if (value := getattr(self, key.name)) != key.default:
                yield Use(key.name, f"model.{key.name}", value)

    def operator(self) -> Operator | None:
        """The term by itself, for the schemes that do not build it into their kernels."""
        return None


def formula_uses(coefficient: Coefficient) -> Iterator[Use]:
    """The rows that a rate, a noise or a speed needs if it is a formula."""
    if coefficient.constant is None:
        yield Use("a formula law", coefficient.key, coefficient.value)
    if coefficient.names - CROWD:
        yield Use("a law in place or time", coefficient.key, coefficient.value)
