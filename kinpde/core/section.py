"""The base of every table of settings, and the kinds of number that they hold."""

from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from kinpde.core.complaints import describe
from kinpde.errors import InputError, suggest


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


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _Refusing(ModelMetaclass):
    """A section that a script builds by hand is refused in the same words as a file."""

    def __call__(cls, /, *positional: Any, **keys: Any) -> Any:
        kind: Any = cls
        if positional:
            raise InputError(f"{cls.__name__} takes named keys: {', '.join(kind.known_keys())}")
        return validated(kind, keys, cls.__name__)


class Section(BaseModel, metaclass=_Refusing):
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


S = TypeVar("S", bound=Section)


def dumped(section: Section) -> dict[str, Any]:
    """A section as a table, with its defaults written out."""
    return section.model_dump(by_alias=True, exclude_none=True)


def validated(kind: type[S], table: Any, prefix: str = "") -> S:
    """Build a section, or refuse it with the key, the value and what is allowed."""
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        raise InputError(describe(error.errors()[0], table, prefix)) from None
