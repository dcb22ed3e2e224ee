"""From a case, solvers and overrides to fully resolved runs."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w

from kinpde.case.settings import Table, locate, overridden, read_table, shipped
from kinpde.core.code import PREFIX
from kinpde.core.formula import codes_in
from kinpde.core.section import Section, dumped, validated
from kinpde.errors import InputError, NoticeText, blaming, give_notice, refuse, suggest
from kinpde.models.problem import Problem
from kinpde.schemes import Recipe, all_recipe_keys, recipe_class

Source = str | os.PathLike[str] | Mapping[str, Any]
_TOP_KEYS = ("run", "solver", "sweep")


class RunEntry(Section):
    """One `[[run]]`: a solver's name, file or table, and the keys that this run changes."""

    label: str | None = None
    solver: str | Table
    set: Table = {}


@dataclass(frozen=True)
class Run:
    """One problem with one recipe, checked against each other."""

    label: str
    problem: Problem
    recipe: Recipe
    origin: str

    def table(self) -> Table:
        """A case that holds this run alone."""
        return {
            **dumped(self.problem),
            "run": [{"label": self.label, "solver": dumped(self.recipe)}],
        }

    def has_code(self) -> bool:
        """Whether a setting is a Python object, which the text only names."""
        return any(code.startswith(PREFIX) for _, code in codes_in(dumped(self.problem)))

    def changed(self, changes: Mapping[str, Any]) -> "Run":
        """This run with other settings."""
        table = self.table()
        # Keys that were never given stay so, since some defaults depend on that.
        given = self.recipe.model_dump(by_alias=True, exclude_none=True, exclude_unset=True)
        table["run"][0]["solver"] = given | {
            "level": self.recipe.level,
            "method": self.recipe.method,
        }
        return Case(self.label, self.origin, table, Path()).runs(None, changes)[0]

    def toml(self) -> str:
        """The same as text."""
        return tomli_w.dumps(self.table())


@dataclass(frozen=True)
class Case:
    """A case as it was written, with its paths made absolute."""

    name: str
    origin: str
    table: Table
    folder: Path

    def runs(
        self,
        solvers: Source | Sequence[Source] | None = None,
        changes: Mapping[str, Any] | None = None,
    ) -> list[Run]:
        """Resolve the runs. `solvers` replace the case's own, and `changes` win over the file."""
        changes = changes or {}
        if isinstance(solvers, str | os.PathLike | Mapping):
            solvers = [solvers]
        with blaming(self.origin):
            whole = overridden(self.table, changes)
            for key in set(whole) - {*_TOP_KEYS, *Problem.known_keys()}:
                hint = suggest(key, [*_TOP_KEYS, *Problem.known_keys()])
                raise InputError(f"{key}: unknown key. {hint}")
            entries = [{"solver": _as_entry(s)} for s in solvers or ()] or whole.get("run")
            if not entries or not isinstance(entries, list):
                raise InputError("has no [[run]]; add one, or name a solver")
            folder = Path() if solvers else self.folder
            runs = [
                self._resolve(validated(RunEntry, entry, f"run.{n}"), changes, folder)
                for n, entry in enumerate(entries)
            ]
            labels = [run.label.lower() for run in runs]
            for run in runs:
                if labels.count(run.label.lower()) > 1:
                    raise refuse(
                        "run.label", run.label, "is used twice; each run needs its own file"
                    )
            used = {key for run in runs for key in run.recipe.known_keys()}
            _refuse_unknown(_solver_keys(overridden({}, _solver_part(changes))), used)
            _refuse_unknown(_solver_keys(whole), all_recipe_keys())
        return runs

    def replacing(self, parts: Mapping[str, Any]) -> "Case":
        """This case with whole tables in place of its own; None leaves one as it is."""
        given = {key: part for key, part in parts.items() if part is not None}
        rest = {key: value for key, value in self.table.items() if key not in given}
        new = _with_absolute_path(overridden({}, given), Path())
        return replace(self, table=rest | new)

    def single_run(self, solver: Source | None, changes: Mapping[str, Any]) -> tuple[Run, bool]:
        """The only run, or that of a solver or a label; and whether its end had to be made up."""
        if isinstance(solver, list | tuple):
            raise refuse("solver", solver, "a simulation has one solver")
        with blaming(self.origin):
            whole = overridden(self.table, changes)
        time, model = whole.get("time", {}), whole.get("model")
        endless = isinstance(time, dict) and "end" not in time and not self._is_study(solver)
        if endless:
            step = model.get("dt", 1.0) if isinstance(model, dict) else 1.0
            changes = {**changes, "time.end": step}
        if solver is not None and (not isinstance(solver, str) or solver in shipped("solver")):
            return self.runs(solver, changes)[0], endless
        labels = [entry.get("label") for entry in whole.get("run", []) if isinstance(entry, dict)]
        if solver is not None and solver in labels:
            only = replace(self, table=self.table | {"run": [whole["run"][labels.index(solver)]]})
            return only.runs(None, changes)[0], endless
        if len(runs := self.runs(solver, changes)) > 1:
            names = ", ".join(run.label for run in runs)
            raise InputError(f"{self.origin}: has several runs; give a solver, or one of {names}")
        return runs[0], endless

    def own_run(self, solver: Source | None, changes: Mapping[str, Any]) -> tuple[Run, bool]:
        """The same, but a solver's name means the case's run of it, with all that this run sets.

        Of several such runs, only the solver keys that they all share are kept.
        """
        entries = self.table.get("run")
        entries = [e for e in entries if isinstance(e, dict)] if isinstance(entries, list) else []
        labelled = [e for e in entries if e.get("label", e.get("solver")) == solver]
        found = labelled or [entry for entry in entries if entry.get("solver") == solver]
        if not found:
            return self.single_run(solver, changes)
        if len(found) == 1:
            return replace(self, table=self.table | {"run": found}).single_run(None, changes)
        with blaming(self.origin):
            sets = [_solver_keys(overridden({}, validated(RunEntry, e).set)) for e in found]
        shared = {k: v for k, v in sets[0].items() if all(own.get(k) == v for own in sets)}
        merged = [{"solver": solver, "set": {"solver": shared}}]
        run, endless = replace(self, table=self.table | {"run": merged}).single_run(None, changes)
        given = _solver_keys(overridden({}, changes))
        if differing := sorted({key for own in sets for key in own} - {*shared, *given}):
            labels = ", ".join(str(entry.get("label")) for entry in found)
            give_notice(
                run.label,
                NoticeText(
                    "runs_differ",
                    f"the case's runs of this solver differ in solver.{differing[0]}, so none of "
                    f"their values is used; give one of their labels as the solver: {labels}",
                ),
            )
        return run, endless

    def _is_study(self, solver: Source | None) -> bool:
        """Whether it runs as it stands, with no [time]."""
        try:
            return not any(run.recipe.evolves for run in self.runs(solver))
        except InputError:
            return False

    def _resolve(self, entry: RunEntry, changes: Mapping[str, Any], folder: Path) -> Run:
        if isinstance(entry.solver, str):
            path = locate("solver", entry.solver, folder)
            name, recipe_table = path.stem, read_table(path)
        else:
            name, recipe_table = "custom", entry.solver
        label = entry.label or name
        if not re.fullmatch(r"\w[\w.+=, -]{0,150}", label):
            raise refuse("run.label", label, "names a file: use letters, digits and . _ + - =")
        own = _with_absolute_path(overridden(self.table, entry.set), self.folder)
        table = _with_absolute_path(overridden(own, changes), Path())
        problem = validated(Problem, {k: v for k, v in table.items() if k not in _TOP_KEYS})
        with blaming(f"solver {entry.solver if isinstance(entry.solver, str) else name}"):
            kind = recipe_class(recipe_table)
            _refuse_unknown(
                _solver_keys(overridden({}, _solver_part(entry.set))), kind.known_keys()
            )
            fitting = {k: v for k, v in _solver_keys(table).items() if k in kind.known_keys()}
            recipe = validated(kind, recipe_table | fitting, "solver")
            recipe.check(problem)
        return Run(label, problem, recipe, self.origin)

    def fitting_solvers(self) -> list[str]:
        """The shipped solvers that can run this case as it stands."""
        fitting = []
        for name in shipped("solver"):
            try:
                self.runs(name)
            except InputError:
                continue
            fitting.append(name)
        return fitting


def load_case(source: Source) -> Case:
    """A shipped case by name, a TOML file, or a table like one."""
    if isinstance(source, Mapping):
        return Case("case", "the case", overridden({}, source), Path())
    path = locate("case", source)
    origin = path.stem if path in shipped("case").values() else str(path)
    return Case(path.stem, origin, read_table(path), path.parent)


def _as_entry(solver: Source) -> str | Table:
    return dict(solver) if isinstance(solver, Mapping) else os.fspath(solver)


def _solver_part(changes: Mapping[str, Any]) -> Table:
    return {key: value for key, value in changes.items() if key.split(".")[0] == "solver"}


def _solver_keys(table: Table) -> Table:
    if not isinstance(keys := table.get("solver", {}), dict):
        raise refuse("solver", keys, "should be a table of recipe keys; [[run]] names the solver")
    return keys


def _refuse_unknown(keys: Table, known: Sequence[str] | set[str]) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"solver.{key}: unknown key. {suggest(key, known)}")


def _with_absolute_path(table: Table, folder: Path) -> Table:
    walls = table["domain"].get("walls") if isinstance(table.get("domain"), dict) else None
    for part in [table.get("initial"), *(walls if isinstance(walls, list) else ())]:
        if isinstance(part, dict) and isinstance(part.get("path"), str):
            path = os.path.expanduser(part["path"].replace("\\", os.sep))
            part["path"] = os.path.abspath(folder / path)
    return table
