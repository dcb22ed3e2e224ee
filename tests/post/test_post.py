"""Post-processing."""

import shutil
import tracemalloc
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

import kinpde
from kinpde import post
from kinpde.verify.harness import build, observe
from tests.helpers import from_file


@pytest.fixture
def plane():
    changes = {
        "domain.cells": [7, 4],
        "domain.lower": [-4, 2],
        "solver.particles": 50,
        "time.end": 1.0,
    }
    return kinpde.run("periodic_wave", ["macro", "particles"], changes, out=".")


def test_info(plane, cli):
    assert post.info(plane["macro"])["datasets"]["flux"] == {
        "time": 3,
        "x": 7,
        "y": 4,
        "component": 2,
    }
    out = cli("post", "info particles.h5").out
    assert all(word in out for word in ("complete", "particle 50", "mass_balance", "sigma = 0.2"))


def test_compare_across_grids(cli):
    def run(cells, slope, out):
        return kinpde.run(
            "riemann_shock",
            "macro",
            {"domain.cells": [cells], "time.save_every": 8 / cells},
            out=out,
            initial=lambda x: (2 + slope * (x > 5), 1.0),
        )["macro"]

    found = post.compare([run(4, 0, "a"), run(16, 1, "b")])
    assert found.time.tolist() == [0, 2, 4]
    assert [norm["b/macro.h5"][0] for norm in (found.l1, found.l2, found.max)] == pytest.approx(
        [0.25, 0.5**1.5, 0.5]
    )
    assert "2.500e-01" in cli("post", "compare a/macro.h5 b/macro.h5 --out c.png").out
    assert Path("c.png").stat().st_size > 10_000
    assert cli("post", "compare a/macro.h5").status == 2


def test_plot(plane, cli):
    assert (
        cli(
            "post", "plot macro.h5 particles.h5 --panel angle_map --panel particles --time 0.5"
        ).status
        == 0
    )
    figure = post.plot(plane["macro"], ["density", "angle_map"])
    np.testing.assert_allclose(
        figure.axes[1].lines[0].get_ydata(), plane["macro"].density[-1].mean(axis=1)
    )
    assert figure.axes[0].collections[0].cmap.name == "twilight"
    assert cli("post", "plot macro.h5 --time -1").status == 2
    assert "nothing for the panel 'psi'" in cli("post", "plot macro.h5 --panel psi").err


def test_animate(plane, cli, monkeypatch):
    assert cli("post", "animate macro.h5").status == 0
    with Image.open("macro.gif") as gif:
        first = np.array(gif.convert("RGB"))
        gif.seek(2)
        assert (gif.n_frames, (np.array(gif.convert("RGB")) != first).any()) == (3, True)
    if shutil.which("ffmpeg"):
        assert post.animate(plane["macro"], "film.mp4").read_bytes()[4:8] == b"ftyp"
    monkeypatch.setenv("PATH", "")
    assert "needs ffmpeg" in cli("post", "animate macro.h5 --out other.mp4").err


def read_last(series, reader):
    last = ElementTree.parse(series).findall(".//DataSet")[-1]
    reader.SetFileName(str(Path(series).parent / last.get("file")))
    reader.Update()
    return float(last.get("timestep")), reader.GetOutput()


def test_vtk_reads_fields_and_particles(plane):
    result = plane["particles"]
    fields, particles = post.export(result, "vtk", "paraview")
    time, image = read_last(fields, vtkIOXML.vtkXMLImageDataReader())
    assert (time, image.GetBounds(), image.GetNumberOfCells()) == (1.0, (-4, 10, 2, 10, 0, 0), 28)
    density, flux = (
        vtk_to_numpy(image.GetCellData().GetArray(name)) for name in ("density", "flux")
    )
    for i, j in np.ndindex(7, 4):
        cell = image.ComputeCellId([i, j, 0])
        assert [density[cell], *flux[cell]] == [result.density[-1, i, j], *result.flux[-1, i, j], 0]
    time, cloud = read_last(particles, vtkIOXML.vtkXMLPolyDataReader())
    assert (time, cloud.GetNumberOfVerts()) == (1.0, 50)
    np.testing.assert_array_equal(
        vtk_to_numpy(cloud.GetPoints().GetData())[:, :2], result.position[-1]
    )
    np.testing.assert_array_equal(
        vtk_to_numpy(cloud.GetPointData().GetArray("velocity"))[:, :2], result.velocity[-1]
    )


def test_exported_tables_start_a_run(plane, cli):
    assert cli("post", "export macro.h5 particles.h5").status == 0
    grid = {"domain.cells": [7, 4], "domain.lower": [-4, 2]}
    for solver, table, name in (
        ("macro", "fields", "flux"),
        ("particles", "particles", "position"),
    ):
        found = observe(build("periodic_wave", solver, grid | from_file(f"{solver}_{table}.csv")))
        np.testing.assert_allclose(found[name], plane[solver][name][-1], atol=1e-14)
        assert found["mass"] == pytest.approx(plane[solver].diagnostics["mass"][-1])


@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("relaxation", {}),
        ("ptwa_gci", {"solver.lams": [1], "solver.alphas": [1, 2]}),
        ("leaders_3d", {"domain.cells": [3, 4, 5], "time.end": 0.1}),
    ],
)
def test_every_kind_of_file_exports(case, changes):
    result = next(iter(kinpde.run(case, set=changes).values()))
    for path in post.export(result):
        assert np.genfromtxt(path, delimiter=",", names=True)["time"].max() == result.time[-1]
    if "density" in result:
        image = read_last(post.export(result, "vtk")[0], vtkIOXML.vtkXMLImageDataReader())[1]
        np.testing.assert_array_equal(
            vtk_to_numpy(image.GetCellData().GetArray("density")), result.density[-1].ravel("F")
        )


def test_memory_does_not_grow_with_the_frames():
    def peak(action):
        tracemalloc.start()
        action()
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    arguments = "periodic_wave", "macro", {"time.save_every": 0.02}
    kinpde.run(*arguments, out="warm")
    post.plot("warm/macro.h5")
    actions = (
        lambda: kinpde.run(*arguments, out="."),
        lambda: post.compare(["macro.h5", "warm/macro.h5"], "flux"),
        lambda: post.export("macro.h5", "vtk"),
        lambda: post.plot("macro.h5"),
    )
    assert max(map(peak, actions)) < Path("warm/macro.h5").stat().st_size / 5


def test_a_reversed_flux_keeps_one_angle_and_no_line_crosses_a_wrap():
    def drawn(angle):
        start = {"kind": "formula", "density": "1 + 9*exp(-x)", "angle": angle}
        run = kinpde.Simulation("riemann_shock", "kinetic", {"initial": start}).record(0.001)
        return kinpde.post.plot(run, ["angle"], time=0).axes[0].lines[0].get_ydata()

    np.testing.assert_allclose(drawn("pi*min(1, floor(x/8)) + 1e-12*sin(50*x)")[-50:], np.pi)
    assert np.nanmax(np.abs(np.diff(drawn("2*x")))) < 0.1


@pytest.mark.parametrize(("count", "colour_bars"), [(20, 0), (2000, 1)])
def test_a_few_agents_are_drawn_in_place_of_their_density(count, colour_bars):
    run = kinpde.Simulation("vicsek_box", "particles", {"solver.particles": count}).record(0.1)
    assert len(kinpde.post.plot(run, ["map"], snapshots=1).axes[0].child_axes) == colour_bars
