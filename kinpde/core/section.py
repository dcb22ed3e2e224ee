"""The base of every table of settings, and the kinds of number that they hold."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from kinpde.errors import suggest


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
Fraction = Annotated[float, Field(ge=0, le=1, allow_inf_nan=False), BeforeValidator(_not_boolean)]
PositiveFraction = Annotated[
    float, Field(gt=0, le=1, allow_inf_nan=False), BeforeValidator(_not_boolean)
]
Count = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_not_boolean)]
PositiveCount = Annotated[int, Field(ge=1, lt=2**63), BeforeValidator(_not_boolean)]


class Section(BaseModel):
    """A validated, read-only table that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        """The keys as users write them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.known_keys():
                context = {"key": key, "hint": suggest(key, cls.known_keys())}
                raise PydanticCustomError("unknown_key", "unknown key. {hint}", context)
        return table
