"""Whole films as trackers and simulation codes save them, each with its right values."""

import datetime
import shutil
import warnings
from pathlib import Path

import gsd.hoomd
import h5py
import numpy as np
import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

import kinpde
from kinpde.domain.walls.pictures import brightness
from kinpde.initial.readers.bodies import centres
from kinpde.post import observe
from kinpde.runs.importing import import_tracks
from tests.helpers import ROOT, from_file

FILES = ROOT / "tests/data/tracks"
STEPS = "steps_as_time"
PERIODIC = {"lower": [0, 0], "upper": [10, 10], "boundary": ["periodic"] * 2}


def imported(*names, changes=None, **initial):
    paths = [Path(name) if Path(name).exists() else FILES / name for name in names]
    changes = (changes or {}) | {f"initial.{key}": value for key, value in initial.items()}
    with warnings.catch_warnings(action="ignore", category=kinpde.Notice):
        return import_tracks(paths, Path("film.h5"), None, changes, force=True)


def from_text(text, **initial):
    Path("film.csv").write_text(text, encoding="utf-8")
    return imported("film.csv", **initial)


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def walks(frames=30, agents=4, step=0.1):
    """(frame, id, x, y) of agents that go along x."""
    return [(n, a, step * n + a, 2.0 * a) for n in range(frames) for a in range(agents)]


@pytest.mark.parametrize(
    ("name", "agents", "frames", "first_msd", "codes"),
    [
        ("abp_default.gsd", 100, 16, 1.0, ["unit_speeds", STEPS]),
        ("abp_momentum.gsd", 100, 16, 1.0, ["velocity_mismatch", STEPS]),
        ("brief_tracks.csv", 32, 312, 0.374, []),
        ("dlc_dropout.csv", 1, 6, 1, []),
        ("dlc_still.csv", 1, 12, 0, []),
        ("fiji.csv", 2, 4, 4, []),
        ("gps_clock.csv", 2, 5, 2.25, []),
        ("idtracker_wide.csv", 3, 6, 1, []),
        ("l_append.dump", 20, 7, 1, ["restarted_clock", STEPS]),
        ("l_atom.dump", 20, 13, 1, [STEPS]),
        ("l_empty.dump", 20, 3, 1, [STEPS]),
        ("l_reset.dump", 20, 7, 1, ["restarted_clock", STEPS]),
        ("petrack.txt", 2, 4, 0.04**2, []),
        ("sleap.csv", 2, 5, 1, []),
        ("tabs_blank.txt", 2, 4, 1, []),
        ("tabs_index.txt", 2, 4, 4, []),
        ("tabs_noindex.txt", 2, 4, 4, []),
        ("thousands.csv", 2, 2, 2, []),
        ("tm_headless_a.csv", 1, 3, 1, ["rows_left_out"]),
        ("tm_split.csv", 3, 3, 1, []),
        ("tp_aniso.csv", 3, 6, 1, []),
        ("tp_aniso_link.csv", 3, 6, 1, []),
        ("tp_nochar.csv", 3, 6, 1, []),
        ("trex.csv", 1, 5, 0.01, []),
    ],
)
def test_a_file_gives_its_agents_frames_and_msd(name, agents, frames, first_msd, codes):
    result = imported(name)
    assert result.shapes["position"] == (frames, agents, 2)
    assert result.notice_codes == codes
    assert observe(result, "msd").value[1] == pytest.approx(first_msd, rel=2e-3, abs=0)
    assert result.diagnostics["mass"].max() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("name", "last_msd", "order", "tolerance"),
    [
        ("hoomd_active.gsd", 131.377180, 0.76747269, 1e-7),
        ("lammps_custom.dump", 74.13579, 0.9675973, 1e-7),
        # These store no velocities, so theirs are the means over the last interval.
        ("hoomd_langevin.gsd", 122.973697, 0.9957691, 1e-2),
        ("lammps_atom.dump", 74.13579, 0.9675973, 1e-2),
    ],
)
def test_hoomd_and_lammps_get_what_they_computed(name, last_msd, order, tolerance):
    result = imported(name, time_scale=0.005)
    assert set(result.notice_codes) <= {"unit_speeds"}
    assert observe(result, "msd").value[-1] == pytest.approx(last_msd, rel=1e-6)
    assert result.diagnostics["polarisation"][-1] == pytest.approx(order, abs=tolerance)


def test_what_hoomd_stores_only_in_its_first_frame_serves_no_other():
    order = imported("md_default.gsd").diagnostics["polarisation"]
    assert order[-1] == pytest.approx(0.9998, abs=2e-4)
    found = observe(imported("abp_default.gsd"), "msd").value[[1, 2, 15]]
    np.testing.assert_allclose(found, [1, 4, 224], rtol=2e-3)
    with gsd.hoomd.open(FILES / "abp_along_x_first.gsd") as file:
        w, _, _, z = file[1].particles.orientation.T
    heading = imported("abp_along_x_first.gsd").velocity[1]
    np.testing.assert_allclose(heading, np.c_[1 - 2 * z * z, 2 * w * z], atol=1e-6)
    skipped = imported("abp_momentum.gsd", columns=dict.fromkeys(["vx", "vy", "vz"], ""))
    assert skipped.diagnostics["polarisation"][-1] == pytest.approx(1, abs=1e-3)


def test_constant_velocities_that_a_gsd_writer_leaves_out_are_kept():
    with gsd.hoomd.open("a.gsd", "w") as file:
        for step in range(3):
            frame = gsd.hoomd.Frame()
            frame.configuration.box = [9, 9, 0, 0, 0, 0]
            frame.configuration.step = 10 * step
            frame.particles.N = 2
            frame.particles.velocity = [[1, 0, 0], [0, 2, 0]]
            frame.particles.position = [[0.5 * step, 0, 0], [1, step, 0]]
            file.append(frame)
    assert imported("a.gsd").velocity[-1].tolist() == [[1, 0], [0, 2]]


def test_rows_without_an_identity_are_no_tracks():
    result = imported("noid_sorted.dump")
    assert "no_identities" in result.notice_codes
    assert np.isnan(result.diagnostics["polarisation"]).all()
    with pytest.raises(kinpde.InputError, match="identities"):
        observe(result, "msd")
    Path("a.xyz").write_text("1\n\nH 0 0 0\n2\n\nH 1 0 0\nH 0 1 0\n")
    assert "no_identities" in imported("a.xyz").notice_codes
    marked = imported("vicsek_marks.txt", columns=["x", "y", "speed", "angle"])
    assert marked.shapes["position"] == (4, 3, 2)


def test_momenta_are_divided_by_the_masses_of_their_elements():
    np.testing.assert_allclose(imported("ase.xyz").velocity[0], np.eye(2))
    Path("a.xyz").write_text((FILES / "ase.xyz").read_text().replace("Ar", "bead"))
    assert imported("a.xyz").notice_codes == ["unknown_masses"]


def test_a_body_that_turns_keeps_its_centre_when_parts_drop_out():
    rng = np.random.default_rng(0)
    centre = rng.normal(size=50).cumsum() + 1j * rng.normal(size=50).cumsum()
    shape = np.array([3, 1j, -1j, -1, -2])
    parts = centre[:, None] + np.exp(0.3j * np.arange(50))[:, None] * shape
    places = np.stack([parts.real, parts.imag], axis=-1)
    places[5:, 2:][rng.random((45, 3)) < 0.5] = np.nan
    np.testing.assert_allclose(centres(places) @ [1, 1j], centre, atol=1e-12)


def test_a_cut_off_and_a_body_part_can_be_chosen(cli):
    with pytest.raises(kinpde.InputError, match=r"likelihood of 0\.6.*initial\.likelihood"):
        imported("dlc_unsure.csv")
    assert imported("dlc_unsure.csv", likelihood=0.45).position[0].tolist() == [[145, 50]]
    shutil.copy(FILES / "sleap.csv", ".")
    keys = """--set initial.columns."back.x"=x --set initial.columns={"back.y"="y"}"""
    assert cli("post", "import sleap.csv", keys).status == 0
    assert sorted(kinpde.open("sleap.h5").position[0].tolist()) == [[10, 20], [10, 50]]


def test_several_files_are_agents_parts_of_a_film_or_frames(cli):
    names = [FILES / f"one_each_{n}.csv" for n in (1, 2)]
    assert "2 agents in 5 frames" in cli("post", "import", *names, "--out both.h5").out
    rows = walks(6, 2)
    parts = {
        "agents": ("frame,x,y", [[(n, x, y) for n, a, x, y in rows if a == k] for k in (0, 1)]),
        "equal ids": (
            "frame,id,x,y",
            [[(n, 0, x, y) for n, a, x, y in rows if a == k] for k in (0, 1)],
        ),
        "reels": ("frame,id,x,y", [rows[:6], rows[6:]]),
        "frames": ("id,x,y", [[row[1:] for row in rows[2 * n : 2 * n + 2]] for n in range(6)]),
    }
    for header, files in parts.values():
        for number, own in enumerate(files):
            Path(f"{number}.csv").write_text(table(header, own))
        result = imported(*(f"{number}.csv" for number in range(len(files))))
        np.testing.assert_allclose(result.position.reshape(-1, 2), np.array(rows)[:, 2:])


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: f"{t:%Y-%m-%dT%H:%M:%S}Z,",
        lambda t: f"{t:%H:%M:%S.%f},{t:%d.%m.%Y}",
        lambda t: f"{t:%I:%M:%S %p},{t:%m/%d/%Y}",
        lambda t: f"{t:%H:%M:%S},",
    ],
)
def test_dates_and_times_of_day_run_past_midnight(stamp):
    start = datetime.datetime(2020, 5, 31, 23, 59, 57)
    rows = [(stamp(start + datetime.timedelta(seconds=2 * n)), *rest) for n, *rest in walks(4)]
    result = from_text(table("time,date,id,x,y", rows))
    assert result.time.tolist() == [0, 2, 4, 6]
    np.testing.assert_allclose(result.velocity[..., 0], 0.05)


def test_dates_in_a_workbook_and_in_parquet():
    start = datetime.datetime(2020, 5, 1, 9)
    rows = [(start + datetime.timedelta(seconds=n), *rest) for n, *rest in walks(5, 2)]
    book = openpyxl.Workbook()
    for row in [("date", "time", "id", "x", "y"), *((t.date(), t.time(), *r) for t, *r in rows)]:
        book.active.append(row)
    book.save("a.xlsx")
    columns = dict(zip(["time", "id", "x", "y"], zip(*rows, strict=True), strict=True))
    parquet.write_table(pyarrow.table(columns), "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        result = imported(name)
        assert result.time.tolist() == [0, 1, 2, 3, 4]
        np.testing.assert_allclose(result.velocity, np.broadcast_to([0.1, 0], (5, 2, 2)))


def test_a_date_that_could_be_read_two_ways_is_refused():
    text = "date,time,id,x,y\n01/02/2020,09:00:00,1,0,0\n02/02/2020,09:00:00,1,1,0\n"
    with pytest.raises(kinpde.InputError, match=r"line 3.*day or the month.*initial\.columns"):
        from_text(text)


@pytest.mark.parametrize("cell", ["1,200.5", "1.200,5", "1 200,5", "1'200.5"])
def test_thousands_that_cannot_be_decimals_are_read(cell):
    assert from_text(f"frame;id;x;y\n0;1;{cell};1\n1;1;7;2\n").position[0, 0, 0] == 1200.5


@pytest.mark.parametrize(
    "header", ["t,x1,y1,x2,y2", "t,x_0,y_0,x_1,y_1", "t,fish1_x,fish1_y,fish2_x,fish2_y"]
)
def test_a_wide_table_has_columns_for_each_agent(header):
    result = from_text(table(header, [(n, n, 0, 5, 2 * n) for n in range(4)]))
    assert result.velocity[1].tolist() == [[1, 0], [0, 2]]


def test_jumps_across_a_box_are_named_and_vanish_with_it():
    assert imported("wrapped.csv").notice_codes == ["box_jumps"]
    result = imported("wrapped.csv", changes={"domain": PERIODIC})
    assert not result.notices
    assert observe(result, "msd").value[1] == pytest.approx(0.49)


@pytest.mark.parametrize(("frames", "wrong"), [(30, 41), (30, 119), (5, 9)])
def test_one_position_far_off_is_named_by_its_line(frames, wrong):
    rows = walks(frames)
    rows[wrong] = (*rows[wrong][:2], 500.0, 3.0)
    result = from_text(table("frame,id,x,y", rows))
    assert result.notice_codes == ["far_jump"]
    assert result.notices[0].startswith(f"line {wrong + 2}:")


@pytest.mark.parametrize("law", ["normal", "laplace"])
def test_random_walks_get_no_notice(law):
    x = getattr(np.random.default_rng(0), law)(size=(200, 40, 2)).cumsum(axis=0)
    rows = [(n, a, *x[n, a]) for n in range(200) for a in range(40)]
    assert not from_text(table("frame,id,x,y", rows)).notices


@pytest.mark.parametrize(
    ("header", "change", "code"),
    [
        ("frame,id,x,y,vx,vy", lambda n, a, x, y: (n, a, x, y, -0.1, 0), "velocity_mismatch"),
        ("frame,id,x,y,vx,vy", lambda n, a, x, y: (n, a, x, y, 2.5, 0), "velocity_mismatch"),
        ("frame,id,x,y", lambda n, a, x, y: (n, 4 * n + a, x, y), "brief_identities"),
        ("frame,id,x,y", lambda n, a, x, y: (n, a if a < 2 else -1, x, y), "rows_left_out"),
        ("frame,fish,x,y", lambda *row: row, "unused_column"),
        ("k,n,x,y", lambda *row: row, "unused_column"),
    ],
)
def test_a_guess_that_the_data_contradict_gets_a_notice(header, change, code):
    assert code in from_text(table(header, [change(*row) for row in walks()])).notice_codes


def test_a_time_scale_reconciles_velocities_with_frames():
    rows = [(*row, 2.5, 0) for row in walks()]
    result = from_text(table("frame,id,x,y,vx,vy", rows), time_scale=0.04)
    assert (result.time[1], result.notices) == (0.04, [])
    assert imported("petrack.txt").time[1] == 0.04


def test_a_guessed_box_has_no_padding_and_is_named():
    with pytest.warns(kinpde.Notice, match="round tank"):
        found = observe(imported("corridor_gas.csv"), "pair_distribution", bins=3)
    assert (abs(found.value - 1) < 3 * found.error).all()
    box = {"lower": [0, 0], "upper": [40, 2]}
    observe(imported("corridor_gas.csv", changes={"domain": box}), "pair_distribution")


def short_lived(frames):
    """Ten agents are in view, each for five frames."""
    rows = [(n, a + 10 * (n // 5), a + 0.1 * (n % 5), a) for n in range(frames) for a in range(10)]
    return from_text(table("frame,id,x,y", rows))


def test_short_lived_tracks_take_room_in_proportion_to_their_rows():
    assert short_lived(2000).size < 2.1 * short_lived(1000).size < 2.1 * 300 * 10_000


def test_sightings_read_as_the_datasets_that_they_stand_in_for(cli):
    result = short_lived(400)
    with h5py.File(result.path) as file:
        assert "position" not in file
    expected = np.full((400, 800, 2), np.nan)
    for n in range(400):
        agents = np.arange(10)
        expected[n, agents + 10 * (n // 5)] = np.c_[agents + 0.1 * (n % 5), agents]
    assert result.axes["position"] == ("time", "particle", "component")
    np.testing.assert_allclose(result.position, expected)
    for index in [(-1,), (7, 12, 0), (slice(20, 2, -3), slice(5, 30)), (slice(0, 0),)]:
        np.testing.assert_allclose(result.read("position", *index), expected[index])
    assert result.to_xarray().velocity.shape == expected.shape
    np.testing.assert_allclose(observe(result, "msd").value, (0.1 * np.arange(5)) ** 2)
    for verb in ("info", "plot", "export", "observe cluster_sizes --reach 1.5"):
        assert cli("post", verb, "film.h5").status == 0
    assert np.loadtxt("film_particles.csv", delimiter=",", skiprows=1).shape[0] == 4000
    start = from_file("film.h5") | {"domain": PERIODIC | {"cells": [4, 4]}}
    assert len(kinpde.Simulation("vicsek_box", "particles", start).state.position) == 10


@pytest.mark.filterwarnings("ignore::kinpde.Notice")
@pytest.mark.parametrize("solver", ["kinetic", "particles"])
def test_a_zero_vector_of_velocimetry_has_no_direction(solver):
    rows = [(x, y, 0, int(x > 2)) for x in (0.5, 1.5, 2.5, 3.5) for y in (0.5, 1.5, 2.5, 3.5)]
    Path("piv.csv").write_text(table("x,y,u,v", rows))
    domain = {"lower": [0, 0], "upper": [4, 4], "cells": [4, 4], "boundary": ["periodic"] * 2}
    changes = from_file("piv.csv") | {"domain": domain, "model.sigma": 0.2}
    flux = kinpde.Simulation("vicsek_box", solver, changes | {"model.radius": 1}).flux
    still = flux[:2].mean(axis=(0, 1))
    assert abs(still).max() < (1e-12 if solver == "kinetic" else 0.1)
    assert flux[2:, :, 1].mean() > 0.7


@pytest.mark.parametrize("name", ["turned.tif", "white_is_zero16.tif"])
def test_a_picture_is_read_as_a_viewer_shows_it(name):
    light = brightness(str(FILES / name))
    assert light.shape == (30, 20)
    assert (light[0, 0], light[15, 15], light[15, 5]) == (0, 1, 0)


def test_other_spellings_give_the_same_tracks_or_name_the_cause():
    for name, change in [
        ("sleap.csv", str.upper),
        ("tm_split.csv", str.lower),
        ("dlc_dropout.csv", lambda text: f"sep=,\n{text}"),
        ("one_each_1.csv", lambda text: text.replace("3.0", "３．０")),
    ]:
        expected = imported(name).position
        found = from_text(change((FILES / name).read_text("utf-8"))).position
        np.testing.assert_array_equal(found, expected)
    with pytest.raises(kinpde.InputError, match="no agent with a position"):
        from_text("frame,id,x,y\n0,1,1,\n")
    with pytest.raises(kinpde.InputError, match="agent 2 has no column y"):
        from_text("t,x1,y1,x2\n0,1,1,2\n")
