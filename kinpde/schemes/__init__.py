"""Numerical methods as a case sees them: each file here declares the keys of a recipe, checks
them against a problem, and assembles the solver.

The files are found by themselves. They import numerical code only inside `build`, so that listing
and checking cases stays quick.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

from kinpde.core.section import Section
from kinpde.domain.boundaries.base import Boundary
from kinpde.errors import InputError, NoticeText, refuse, suggest
from kinpde.models.base import Use
from kinpde.schemes import support

if TYPE_CHECKING:
    from kinpde.compute.ranks import Ranks
    from kinpde.core.splitting import Operator, Solver
    from kinpde.initial.start import Start
    from kinpde.models.problem import Problem
    from kinpde.models.terms.base import Term

_DEFAULT_METHODS = {"kinetic": "spectral", "macro": "relaxation", "particle": "alignment"}


@dataclass(frozen=True)
class Inputs:
    """What a recipe builds its solver from."""

    problem: Problem
    start: Start
    ranks: Ranks
    pair_force: Any = None

    @property
    def block(self) -> tuple[slice, ...]:
        """This rank's cells of a grid."""
        from kinpde.compute.blocks import Blocks

        return Blocks(self.problem.domain.cells, self.ranks).own


class Recipe(Section):
    """The keys of a solver file. A subclass that gives `method` a default is a method."""

    level: str
    method: str

    scheme: ClassVar[str]  # its column of the support table
    built_in: ClassVar[tuple[type[Term], ...]] = ()  # the terms that `build` consumes
    evolves: ClassVar[bool] = True
    adjustable: ClassVar[tuple[str, ...]] = ("dt",)  # keys that may change while it runs

    @property
    def column(self) -> tuple[str, str]:
        """Its scheme in the support table, and the setting that selects it."""
        return self.scheme, f"solver.method = {self.method!r}"

    def uses(self) -> Iterator[Use]:
        """The rows of the support table that its own keys need."""
        yield from ()

    def all_uses(self, problem: Problem) -> list[Use]:
        """Those, and the problem's."""
        return [*problem.model.uses(), *support.domain_uses(problem.domain), *self.uses()]

    def require(self, problem: Problem, *others: Use) -> None:
        """Refuse a problem that the support table lacks, alone or with some other uses."""
        scheme, selected_by = self.column
        support.require(scheme, [*self.all_uses(problem), *others], selected_by)

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this recipe cannot solve. Subclasses add their own limits."""
        self.require(problem)
        for _, _, side in problem.domain.each_side():
            self._check_side(side, problem)
        if self.evolves != (problem.time is not None):
            raise InputError(
                "time.end is missing" if self.evolves else "this solver takes no [time]"
            )
        for key, value in problem.time or ():
            if value:
                self.check_time(f"time.{key}", value, problem)

    def _check_side(self, side: Boundary, problem: Problem) -> None:
        """A user's side that a stored case only names is judged when it is given again."""
        if not (side.serves(self.level) or hasattr(side, "code")):
            method = "crossed" if self.level == "particle" else "ghosts"
            reason = f"{type(side).__name__} needs the method {method} for this solver"
            raise refuse("domain.boundary", problem.domain.boundary, reason)

    def check_ranks(self, problem: Problem, size: int) -> None:
        """Refuse a count of ranks, above one, that this solver cannot use."""
        self.require(problem, Use("several ranks", f"{size} MPI ranks", None))

    def other_terms(self, problem: Problem) -> list[Operator]:
        """The operators of the terms that act, but that `build` does not consume."""
        operators = []
        for term in problem.model.terms:
            use = next(term.uses(), None)
            if use is None or isinstance(term, self.built_in):
                continue
            if not (operator := term.operator()):
                reason = f"nothing in {self.column[1]} consumes the term {type(term).__name__}"
                raise refuse(use.key, use.value, reason)
            operators.append(operator)
        return operators

    def check_time(self, key: str, time: float, problem: Problem) -> None:
        """Refuse a time that this solver cannot land on."""

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        """The keys that have no effect on this problem, each with the reason."""
        return {}

    def idle_notices(self, inputs: Inputs) -> list[NoticeText]:
        """A notice for each such key that was given a value other than its default."""
        given = self.model_dump(by_alias=True, exclude_defaults=True)
        return [
            NoticeText("unused_key", f"solver.{key} is not used, since {reason}; leave it out")
            for key, reason in self.idle_keys(inputs).items()
            if key in given
        ]

    def pinned(self, problem: Problem) -> dict[str, Any]:
        """Keys whose defaults follow the model, with the values that a running simulation has."""
        return {}

    def identity(self) -> dict[str, Any]:
        """The keys that tie a checkpoint to this recipe. Releases add defaults, so none is here."""
        return self.model_dump(exclude_defaults=True)

    def continuing(self, stored: Recipe) -> Self:
        """This recipe with the defaults of release 1.0.0, where a run stored by it has them."""
        return self

    def build(self, inputs: Inputs) -> Solver:
        """The state and its operators."""
        raise NotImplementedError


@cache
def _methods() -> dict[str, type[Recipe]]:
    found = {}
    for module in pkgutil.iter_modules(__path__):
        for kind in vars(import_module(f"{__name__}.{module.name}")).values():
            is_recipe = isinstance(kind, type) and issubclass(kind, Recipe)
            if is_recipe and not kind.model_fields["method"].is_required():
                found[kind.model_fields["method"].default] = kind
    return found


def recipe_class(table: dict[str, Any]) -> type[Recipe]:
    """The method that a solver file names, or its level's usual one."""
    if "level" not in table and "method" not in table:
        raise InputError(f"solver.level is missing. {suggest('', _DEFAULT_METHODS)}")
    if "method" not in table and str(table.get("level")) not in _DEFAULT_METHODS:
        level = table.get("level")
        raise refuse("solver.level", level, f"unknown. {suggest(level, _DEFAULT_METHODS)}")
    method = str(table.get("method") or _DEFAULT_METHODS.get(str(table.get("level"))))
    if method not in _methods():
        raise refuse("solver.method", method, f"unknown. {suggest(method, _methods())}")
    return _methods()[method]


def all_recipe_keys() -> set[str]:
    """The keys of all methods."""
    return {key for kind in _methods().values() for key in kind.known_keys()}
