"""Run a sweep, and report on it."""

import datetime
import sys
import time
from pathlib import Path

from kinpde.cli.common import print_table
from kinpde.compute import signals
from kinpde.errors import give_notice, suggest
from kinpde.runs import ledger
from kinpde.runs.jobs import Job
from kinpde.runs.ledger import Command
from kinpde.runs.runner import Options, finish
from kinpde.store.files import replacing
from kinpde.store.locks import exclusive
from kinpde.sweep.members import Sweep, shown
from kinpde.sweep.pool import run_members
from kinpde.sweep.summary import Summary

_SECONDS_BETWEEN_LINES = 5


def sweep_and_report(command: Command, folder: Path, options: Options, plots: bool) -> int:
    """Members go to `folder/members`, and the summary beside it. The status is 1 if any failed."""
    assert command.sweep
    sweep, ranks = Sweep.from_table(command.sweep), options.ranks
    runs = [run for point in sweep.points for run in point.runs]
    for job in (Job(run, path=folder / "members" / f"{run.label}.h5") for run in runs):
        # Another sweep's members and summary are replaced only by force.
        if job.path.exists() and not command.token:
            job.decide(options.resume)
    ranks.gather(None)
    if ranks.is_root:
        ledger.remember(folder, command)
    ranks.gather(None)
    for point in sweep.points if ranks.is_root else ():
        if point.refusal:
            print(f"refused: {point.refusal}", file=sys.stderr)
    mine, began, printed = [], time.perf_counter(), time.perf_counter()
    for member in run_members(runs, folder / "members", options, command.token):
        mine.append(member)
        for sentence in member.notices:
            give_notice(member.label, sentence)
        if member.failure:
            print(f"failed: {member.label}: {member.failure}", file=sys.stderr)
        if ranks.is_root and (now := time.perf_counter()) - printed > _SECONDS_BETWEEN_LINES:
            done, printed = min(len(mine) * ranks.size, len(runs)), now
            left = datetime.timedelta(seconds=round((now - began) * (len(runs) / done - 1)))
            print(f"sweep: {done} of {len(runs)} members, {left} left", flush=True)
    measured = {member.label: member for part in ranks.gather(mine) for member in part}
    summary = Summary(sweep, measured)
    failed = sum(summary.settings["failed"])
    if ranks.is_root:
        with exclusive(folder / "sweep.h5"):
            with signals.deferred(), replacing(folder / "sweep.csv") as draft:
                summary.write_csv(draft)
                summary.write_hdf5(folder / "sweep.h5")
            if plots and summary.headline():
                summary.draw(folder / "sweep.png")
                print(f"figure: {folder / 'sweep.png'}")
        _print(summary)
        if notices := [(m.label, notice) for m in measured.values() for notice in m.notices]:
            print_table(["member", "notice"], notices)
        for name in set(sweep.measure) - set(summary.estimates) if summary.estimates else ():
            print(
                f"sweep.measure: no {name!r}. {suggest(name, summary.estimates)}", file=sys.stderr
            )
        reused, total = sum(m.reused for m in measured.values()), len(sweep.points) * sweep.seeds
        print(f"{total} members: {total - reused - failed} run, {reused} reused, {failed} failed")
        print(f"summary: {folder / 'sweep.csv'}, {folder / 'sweep.h5'}")
    if not failed:
        finish(folder, command, options)
    return 1 if failed else 0


def _print(summary: Summary) -> None:
    columns = {key: list(map(shown, summary.settings[key])) for key in ("run", *summary.sweep.keys)}
    for name in summary.headline():
        found = summary.estimates[name]
        columns[name] = [
            "-"
            if not n
            else f"{mean:.4g}" + f" ± {ci:.2g}" * (n > 1) + f" ({n})" * (n < summary.sweep.seeds)
            for n, mean, ci in zip(found.n.tolist(), found.mean, found.ci, strict=True)
        ]
    print_table(list(columns), zip(*columns.values(), strict=True))
