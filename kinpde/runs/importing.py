"""Turn a whole tracking file into a result file."""

import json
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from kinpde.case.plan import Source, load_case
from kinpde.case.settings import overridden
from kinpde.compute.ranks import SERIAL
from kinpde.core.section import dumped, validated
from kinpde.core.state import Variable, diagnostics
from kinpde.errors import InputError, blaming, give_notice, notice_attributes
from kinpde.initial.readers.table import Report
from kinpde.initial.readers.tracks import Tracks
from kinpde.models.initial import File
from kinpde.models.problem import Problem
from kinpde.particles.state import bin_particles
from kinpde.store.files import make_folder, replacing
from kinpde.store.reader import Result
from kinpde.store.writer import Writer

_HOW_TO_READ = ("scale", "columns", "angle_unit", "decimal", "mass")


def import_tracks(
    path: Path, out: Path, case: Source | None, changes: Mapping[str, Any], force: bool
) -> Result:
    """The domain is the case's, that of `changes`, the file's own box, or one round all agents.

    A case that starts from this very file also says how to read it.
    """
    if out.exists() and (not force or out.resolve() == path.resolve()):
        raise InputError(f"{out}: exists already. Use --force to replace it, or another --out")
    base = dumped(load_case(case).runs()[0].problem) if case else {}
    reading = {"kind": "file", "path": str(path.absolute())}
    if Path(base.get("initial", {}).get("path", "")).resolve() == path.resolve():
        reading |= {key: base["initial"][key] for key in _HOW_TO_READ if key in base["initial"]}
    own = {"model": {"name": "swarm"}, "initial": reading}
    table, report = overridden({"domain": base.get("domain", {}), **own}, changes), Report()
    initial = validated(File, table["initial"], "initial")
    with blaming(str(path)), np.errstate(all="ignore"):
        tracks = Tracks(initial, table["domain"], report)
    table |= {"domain": dumped(tracks.domain), "time": {"end": float(tracks.times[-1]) or 1.0}}
    run = {"label": out.stem, "solver": {"level": "particle", "method": "imported"}}
    text = tomli_w.dumps(dumped(validated(Problem, table)) | {"run": [run]})
    coordinates = {**tracks.domain.centres(), "component": np.arange(tracks.velocity.shape[1])}
    make_folder(out.parent)
    with replacing(out) as draft, closing(Writer(draft, True, coordinates, SERIAL)) as writer:
        if (fraction := tracks.domain.open_fraction()) is not None:
            writer.keep({"open_fraction": Variable(tracks.domain.axes, fraction)})
        for time, frame in zip(tracks.times, _frames(tracks), strict=True):
            writer.append(time, frame)
            writer.commit()
        described = {"case": text, "read": report.line} | notice_attributes(report.notices)
        pictures = " ".join(tracks.domain.pictures())
        described["inputs"] = json.dumps({"wall_pictures": pictures} if pictures else {})
        writer.commit(True, False, status="complete", tracked=int(tracks.tracked), **described)
    for sentence in report.notices:
        give_notice(out.stem, sentence)
    return Result(out)


def _frames(tracks: Tracks) -> Iterator[dict[str, Variable]]:
    domain, weight = tracks.domain, tracks.weight
    for rows in tracks.rows_by_frame:
        x, v = tracks.position[rows], tracks.velocity[rows]
        sums = bin_particles(domain, x, np.nan_to_num(v)) * (weight / domain.cell_volume)
        frame = {
            "density": Variable(domain.axes, sums[..., 0]),
            "flux": Variable((*domain.axes, "component"), sums[..., 1:]),
        }
        stored = {"position": x, "velocity": v}
        stored |= {} if tracks.crossings is None else {"crossings": tracks.crossings[rows]}
        for name, values in stored.items():
            whole = np.full((tracks.count, tracks.velocity.shape[1]), np.nan)
            whole[tracks.identity[rows]] = 0
            whole[tracks.identity[rows], : values.shape[1]] = values
            frame[name] = Variable(("particle", "component"), whole)
        for name, values in tracks.numbers.items():
            frame[name] = Variable(("particle",), np.full(tracks.count, np.nan))
            frame[name].values[tracks.identity[rows]] = values[rows]
        speed = np.nansum(np.linalg.norm(v, axis=1))
        order = np.linalg.norm(np.nansum(v, axis=0)) / speed if speed else np.nan
        inside = sums[..., 0].sum() * domain.cell_volume
        yield frame | diagnostics(
            mass=inside, mass_outside=weight * len(rows) - inside, polarisation=float(order)
        )
