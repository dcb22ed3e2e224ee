"""Diagnostics that users write."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from kinpde.errors import refuse

Measure = Callable[[Any], Any]
Diagnostics = Mapping[str, Measure] | Sequence[Measure]


class Diagnostic:
    """One number for each frame. A plain function of the simulation serves as well.

    It is stored under `name`, by default that of the class in lower case with underscores.
    """

    name = ""

    def __call__(self, simulation: Any) -> float:
        """The value at this moment."""
        raise NotImplementedError


def by_name(diagnostics: Diagnostics) -> dict[str, Measure]:
    """From a dict, or from a list of things that have names."""
    if isinstance(diagnostics, Sequence):
        pairs = [(_name_of(item), item) for item in diagnostics]
    elif isinstance(diagnostics, Mapping):
        pairs = list(diagnostics.items())
    else:
        raise refuse("diagnostics", diagnostics, "must be a list or a dict of functions")
    for name, measure in pairs:
        if not callable(measure) or isinstance(measure, type):
            raise refuse("diagnostics", measure, "must be a function or a Diagnostic instance")
        if not re.fullmatch(r"\w+", str(name)) or [n for n, _ in pairs].count(name) > 1:
            reason = "each needs a name of its own, of letters, digits and _; give a dict"
            raise refuse("diagnostics", name, reason)
    return dict(pairs)


def _name_of(measure: Measure) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(measure).__name__).lower()
    return getattr(measure, "name", "") or getattr(measure, "__name__", words)
