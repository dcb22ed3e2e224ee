"""Carry out a command with its progress, figure, table and sweep, or all that a folder holds."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kinpde.case.plan import Run, load_case
from kinpde.cli import report
from kinpde.compute import compiling
from kinpde.errors import InputError
from kinpde.runs import ledger
from kinpde.runs.ledger import Command
from kinpde.runs.runner import Options, carry_out, finish


def perform(
    folder: Path,
    command: Command,
    runs: list[Run],
    options: Options,
    plots: bool,
    sweep: bool = True,
) -> int:
    """A command without runs is a sweep in this folder. A case's own sweep has a folder inside."""
    status, is_root = 0, options.ranks.is_root
    if runs:
        watch = report.progress if is_root else None
        with compiling.announced(report.compiling if is_root else lambda: None):
            outcomes = carry_out(runs, folder, options, None, watch, command, command.token)
        for run in (run for run in runs if outcomes[run.label].action == "reuse"):
            outcomes[run.label].result.attrs["case"] = run.toml()  # Its [figure] may be new.
        if is_root:
            report.conclude(outcomes, folder / f"{command.figure}.png" if plots else None)
    if command.sweep and not sweep:
        return status
    if command.sweep:
        from kinpde.cli.sweep_report import sweep_and_report

        alone = Command("sweep", {}, command.sweep, token=command.token)
        status = sweep_and_report(alone, folder / "sweep" if runs else folder, options, plots)
    if not status:  # Otherwise the same command must still replace the members that failed.
        finish(folder, command, options)
    return status


def resume(
    folder: Path, changes: Mapping[str, Any], options: Options, plots: bool, sweep: bool
) -> int:
    """Carry on each command, the earliest first. `changes` leave a case's own sweep as it is."""
    commands, status = options.ranks.gather(ledger.remembered(folder))[0], 0
    if not commands:
        raise InputError(f"{folder}: holds no run to resume; repeat the command that was stopped")
    for command in commands[::-1]:
        runs = [load_case(tomllib.loads(t)).runs(None, changes)[0] for t in command.runs.values()]
        if command.own_code:
            raise InputError(
                f"{folder}: the runs {', '.join(command.runs)} use a pair force, operators or "
                "other objects from Python; resume them with kinpde.run and the same objects"
            )
        command = replace(command, runs={run.label: run.toml() for run in runs})
        if command.sweep and not runs and changes:
            from kinpde.sweep.members import Sweep

            command = replace(command, sweep=Sweep.from_table(command.sweep, changes).table())
        later = [c for c in ledger.remembered(folder / "sweep") if c.issued > command.issued]
        if runs and command.sweep and later and later[0].sweep != command.sweep:
            command = replace(command, sweep=None)  # Another command has taken that folder since.
        status |= perform(folder, command, runs, options, plots, sweep)
    return status
