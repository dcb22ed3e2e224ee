"""Initial data from the user's files and functions."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kinpde
from kinpde.domain.regrid import regrid
from kinpde.verify.harness import build, observe
from tests.helpers import from_file

LINE = {"domain.cells": [4], "time.end": 0.5, "model.epsilon": 1.0, "model.radius": 0.3}
CLEAN = "x,density,angle\n1.25,1.0,0.001\n3.75,2.5,-1.5\n6.25,1250.0,0.5\n8.75,0.0,2.0\n"


def start(changes, solver="macro", case="riemann_shock"):
    return observe(build(case, solver, LINE | changes if case == "riemann_shock" else changes))


def from_text(text, encoding="utf-8", **more):
    Path("table.csv").write_bytes(text.encode(encoding))
    return start(from_file("table.csv", **more))


def test_a_clean_table():
    found = from_text(CLEAN)
    assert found["density"].tolist() == [1, 2.5, 1250, 0]
    np.testing.assert_allclose(np.angle(found["flux"][:3] @ [1, 1j]), [0.001, -1.5, 0.5])


SAME = {
    "mark": (CLEAN, "utf-8-sig"),
    "utf-16": (CLEAN, "utf-16"),
    "utf-16 unmarked": (CLEAN, "utf-16-be"),
    "code page title": ("Densité, à t = 0\n\n" + CLEAN, "cp1252"),
    "title with names": ("x, density of run 3 in 2026\n" + CLEAN, "utf-8"),
    "crlf and blanks": (CLEAN.replace("\n", "\r\n,,\r\n\r\n"), "utf-8"),
    "semicolons": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
    "tabs with commas": (CLEAN.replace(",", "\t").replace(".", ","), "utf-8"),
    "spaces": ("# " + CLEAN.replace(",", "   ").replace("\n", "\n  "), "utf-8"),
    "fortran": (
        CLEAN.replace("0.001", "1d-3").replace("1.0,", "1,").replace("1250.0", "1.25D+03"),
        "utf-8",
    ),
    "order and case": (
        "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.upper().split()),
        "utf-8",
    ),
    "rows reversed": ("\n".join(["x,rho,theta", *CLEAN.split()[:0:-1]]), "utf-8"),
    "quotes": ("\n".join('"' + row.replace(",", '","') + '"' for row in CLEAN.split()), "utf-8"),
}


@pytest.mark.parametrize("name", SAME)
def test_tables_as_people_save_them(name):
    np.testing.assert_equal(from_text(*SAME[name]), from_text(CLEAN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2.5", "2,5"), "line 3: has 4 values for 3 columns"),
        (
            CLEAN.replace(",", ";").replace("2.5", "2,5"),
            "line 3: density = '2,5', but the decimal mark",
        ),
        (
            "x\tdensity\tangle\n5\t1,250\t1\n",
            "line 2: density = '1,250' could be a decimal or thousands",
        ),
        (CLEAN.replace("2.5", "NaN"), "line 3: density = 'NaN' is not a finite number"),
        (CLEAN.replace("3.75", "#DIV/0!"), "line 3: x = '#DIV/0!'"),
        (CLEAN.replace("2.5", ""), "line 3: density = ''"),
        (CLEAN.replace("2.5", "-2.5"), "line 3: density = -2.5 is negative"),
        (CLEAN + "3.75,1,1\n", "line 6: repeats the cell of line 3"),
        (CLEAN.replace("3.75", "4.75"), "breaks the even spacing"),
        (CLEAN.replace("8.75,0.0,2.0\n", ""), "leaves out part of the domain"),
        (CLEAN.replace("angle", "angel"), "Did you mean 'angle'"),
        (CLEAN.split("\n", 1)[1], "no line names the columns"),
        ("x,density\n5,1\n", "no direction"),
    ],
)
def test_ambiguous_tables_are_refused_with_the_line(text, message):
    with pytest.raises(kinpde.InputError, match=message):
        from_text(text)


def test_paths_are_relative_to_the_case_file_and_changed_data_are_noticed(cli):
    Path("study").mkdir()
    Path("study/table.csv").write_text(CLEAN)
    Path("study/c.toml").write_text(
        'model = { name = "vicsek", sigma = 1 }\ntime.end = 1\n'
        'initial = { kind = "file", path = "table.csv" }\n'
        'domain = { lower = [0], upper = [10], cells = [8], boundary = ["periodic"] }\n'
        '[[run]]\nsolver = "macro"\n'
    )
    assert kinpde.run("study/c.toml")["macro"].density[0].tolist() == [
        1,
        1,
        2.5,
        2.5,
        1250,
        1250,
        0,
        0,
    ]
    Path("study/table.csv").write_text(CLEAN.replace("2.5", "2.6"))
    assert "initial_data was" in cli("case", "study/c.toml").err


def test_numpy_files_and_functions_agree():
    changes = {"domain.cells": [5, 3]}
    expected = observe(build("periodic_wave", "kinetic", changes, lambda x, y: (1 + x * y, x - y)))
    x, y = np.meshgrid(np.arange(1, 10, 2), (np.arange(3) + 0.5) * (10 / 3), indexing="ij")
    np.savez("named.npz", density=1 + x * y, angle=x - y)
    np.savez("flux.npz", density=expected["density"], flux=expected["flux"])
    np.save("stacked.npy", np.stack([1 + x * y, x - y], axis=-1))
    np.save("f.npy", expected["f"])
    for name in ("named.npz", "flux.npz", "stacked.npy", "f.npy"):
        found = start(changes | from_file(name), "kinetic", "periodic_wave")
        np.testing.assert_allclose(found["f"], expected["f"], atol=1e-10)
    np.save("wrong.npy", np.ones((3, 5)))
    np.savez("objects.npz", density=np.array([{}]))
    for name, message in (("wrong.npy", r"has shape \(3, 5\)"), ("objects.npz", "plain arrays")):
        with pytest.raises(kinpde.InputError, match=message):
            start(changes | from_file(name), "kinetic", "periodic_wave")


def test_a_table_of_particles():
    Path("birds.csv").write_text("VX;vy;x;y\n0;2;-4;1,5\n-3;0;4;0\n1;0;4,5;0\n")
    changes = from_file("birds.csv", mass=6) | {"domain.cells": [2, 1]}
    found = start(changes, "particles", "vortex")
    assert found["position"].tolist() == [[-4, 1.5], [4, 0], [4.5, 0]]
    assert found["velocity"].tolist() == [[0, 1], [-1, 0], [1, 0]]
    np.testing.assert_allclose(start(changes, "kinetic", "vortex")["density"], found["density"])
    smaller = changes | {"domain.upper": [3, 5], "domain.boundary": ["periodic"] * 2}
    for name in ("particles", "macro"):
        assert start(smaller, name, "vortex")["mass"] == pytest.approx(6)
    assert start(from_file("birds.csv"), "direct", "mill")["velocity"][0].tolist() == [0, 2]


@pytest.mark.parametrize("stored", [False, True])
def test_any_level_starts_from_any_other(stored):
    count, levels = 40_000, ("particles", "kinetic", "macro")
    sizes = {name: {"solver.particles": count} if name == "particles" else {} for name in levels}
    for source, target in itertools.product(levels, repeat=2):
        old = kinpde.run("riemann_shock", source, LINE | sizes[source] | {"output.f": stored})[
            source
        ]
        found = start(from_file(old.path) | sizes[target], target)
        tolerance = 4 * np.sqrt(2 * 6 / count) if target == "particles" != source else 1e-9
        np.testing.assert_allclose(found["density"], old.density[-1], atol=tolerance)
        if target == "macro":
            np.testing.assert_allclose(
                *(np.angle(flux @ [1, 1j]) for flux in (found["flux"], old.flux[-1]))
            )
        else:
            np.testing.assert_allclose(found["flux"], old.flux[-1], atol=tolerance)


@pytest.mark.parametrize(
    ("case", "solver", "name"),
    [
        ("ptwa_relaxation", "kinetic", "f"),
        ("cucker_smale_1d", "mean_field_grid", "f"),
        ("leaders_two_sources", "topological_direct", "label"),
    ],
)
def test_a_stored_state_is_taken_as_it_is(case, solver, name):
    old = kinpde.run(case, solver, {"time.end": 0.1})[solver]
    np.testing.assert_allclose(
        start(from_file(old.path), solver, case)[name], old[name][-1], atol=1e-12
    )


def test_swarms_pass_between_particles_and_the_grid():
    old = kinpde.run("cucker_smale_1d", ["bird", "mean_field_grid"], {"time.end": 0.1})
    for source, target in itertools.permutations(old):
        found = start(from_file(old[source].path), target, "cucker_smale_1d")
        expected = old[source].diagnostics["velocity_variance"][-1]
        assert found["velocity_variance"] == pytest.approx(expected, abs=4 * 1.5 / 50_000**0.5)


def test_frames_are_chosen_by_time_or_index():
    old = kinpde.run("riemann_shock", "macro", LINE | {"time.end": 2.0})["macro"]
    for choice in ({"time": 1}, {"frame": 2}, {"frame": -3}):
        np.testing.assert_array_equal(
            start(from_file(old.path, **choice))["density"], old.density[2]
        )
    with pytest.raises(kinpde.InputError, match="the nearest is 1"):
        start(from_file(old.path, time=1.1))
    with pytest.raises(kinpde.InputError, match="would be replaced"):
        kinpde.run("riemann_shock", "macro", LINE | from_file(old.path), force=True)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 9))
def test_regridding_keeps_mass_and_bounds(old, new, rows):
    values = np.random.default_rng(0).random((old, rows))
    found = regrid(
        values,
        [np.linspace(0, 3, old + 1), np.linspace(0, 1, rows + 1)],
        [np.linspace(0, 3, new + 1), np.linspace(0, 1, 4)],
    )
    assert found.mean() == pytest.approx(values.mean())
    assert values.min() - 1e-12 <= found.min() <= found.max() <= values.max() + 1e-12
