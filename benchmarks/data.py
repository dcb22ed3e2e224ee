"""Reading tables against pandas, and observables against freud."""

import tempfile
from argparse import Namespace
from pathlib import Path

import freud
import numpy as np
import pandas

from benchmarks.timing import peak_bytes, report, seconds
from kinpde.case.plan import load_case
from kinpde.initial.readers.table import Report
from kinpde.initial.sources import load_start
from kinpde.post.observables import neighbours


def _write_tracks(path: Path, frames: int) -> None:
    rng = np.random.default_rng(0)
    rows = [
        f",{n},{x:.5f},{y:.5f},{u:.5f},{v:.5f}\n"
        for n, (x, y, u, v) in enumerate(rng.random((10**4, 4)))
    ]
    with path.open("w") as file:
        file.write("frame,id,x,y,vx,vy\n")
        file.writelines(str(frame) + str(frame).join(rows) for frame in range(frames))


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = {frames: Path(folder, f"{frames}.csv") for frames in (1, 100, 1000)}
        for frames, path in paths.items():
            _write_tracks(path, frames)
        start = {"initial": {"kind": "file", "path": str(paths[100])}}
        problem = load_case("vicsek_box").runs(None, start)[0].problem
        ours, theirs = seconds(
            lambda: load_start(problem, True, None, (), Report()),
            lambda: pandas.read_csv(paths[100]),
            rounds=3,
        )
        report("10⁶ rows, against pandas.read_csv", ours / theirs, "×", at_most=2)
        small, large = (f'initial={{kind="file",path="{paths[n]}"}}' for n in (1, 1000))
        line = ["vicsek_box", "--set", "time.end=0.1", "--set", small, "--", "--set", large]
        report("peak memory for one frame of 10⁷ rows", peak_bytes(*line) / 2**20, "MiB")
    x, periods = 316 * np.random.default_rng(0).random((10**5, 2)), np.full(2, 316.0)
    system = freud.box.Box.square(316), np.pad(x - 158, [(0, 0), (0, 1)])
    freud.parallel.set_num_threads(2)
    pairs, their_pairs, clusters, their_clusters = seconds(
        lambda: neighbours.pair_sums(x, x[:, :0], periods, 5.0, 50),
        lambda: freud.density.RDF(50, 5.0).compute(system),
        lambda: neighbours.cluster_sizes(x, periods, 1.0),
        lambda: freud.cluster.Cluster().compute(system, neighbors={"r_max": 1.0}),
        rounds=3,
    )
    report("pairs of 10⁵ agents, faster than freud", their_pairs / pairs, "×", at_least=1)
    report("clusters, faster than freud", their_clusters / clusters, "×", at_least=1)
