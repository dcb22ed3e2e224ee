"""Files as tracking tools and other programs save them."""

import io
import sys
import warnings
import zipfile
from pathlib import Path

import gsd.hoomd
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kinpde
from kinpde.case.plan import load_case
from kinpde.initial.readers.table import Report
from kinpde.initial.sources import load_start
from kinpde.post.exports import write_columns

PLANE = {
    "model": {"name": "vicsek", "sigma": 0.2, "radius": 1},
    "domain": {"lower": [0, 0], "upper": [4, 4], "cells": [2, 2], "boundary": ["periodic"] * 2},
    "time": {"end": 1},
}
LINE = {"lower": [0], "upper": [4], "cells": [4], "boundary": ["periodic"]}
AGENTS = [[1, 1, 1, 0], [3, 2, 0, 1]]


def read(content=None, path="data.csv", domain=PLANE["domain"], **keys):
    if content is not None:
        Path(path).write_bytes(content if isinstance(content, bytes) else content.encode())
    case = PLANE | {"domain": domain, "initial": {"kind": "file", "path": path, **keys}}
    report = Report()
    return load_start(load_case(case).runs("particles")[0].problem, True, None, (), report), report


def dump(columns, *rows):
    head = (
        "ITEM: TIMESTEP\n{}\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 4\n0 4\n-1 1\n"
    )
    frame = f"{head}ITEM: ATOMS {columns}\n" + "".join(f"{row}\n" for row in rows)
    return frame.format(0) + frame.format(100)


LAYOUTS = {
    "frames": "Frame;ID;X;Y;VX;VY\n0;1;0;0;1;1\n0;2;0;0;1;1\n1;1;1;1;1;0\n1;2;3;2;0;1\n",
    "blocks": "x y vx vy\n# t = 0\n0 0 1 1\n2 2 1 1\n\n# t = 1\n1 1 1 0\n3 2 0 1\n",
    "units": "x [m]\ty [m]\tangle (deg)\n1\t1\t0\n3\t2\t90\n",
    "a row of units": "x,y,heading\nm,m,deg\n1,1,0\n3,2,90\n",
    "R": '"x" "y" "vx" "vy"\n"1" 1 1 1 0\n"2" 3 2 0 1\n',
    "speed": "x,y,v,theta,note\n1,1,1,0,a\n3,2,1,1.5707963267949,b\n",
    "totals": "name,x,y,vx,vy\na,1,1,1,0\nb,3,2,0,1\nTotal,4,3,1,1\n",
    "gaps": "t,id,x,y,vx,vy\n0,1,,,,\n0,2,0,0,1,1\n1,1,1,1,1,0\n1,2,3,2,0,1\n",
    "trackpy": "y,x,mass,size,frame,particle\n1,0,7,2,0,0\n1,3,9,2,0,1\n1,1,8,2,1,0\n2,3,6,2,1,1\n",
    "trackpy with its index": (
        "frame,particle,y,x,size,frame,particle\n"
        "0,0,1,0,2,0,0\n0,1,1,3,2,0,1\n1,0,1,1,2,1,0\n1,1,2,3,2,1,1\n"
    ),
    "TrackMate": (
        "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
        "Label,Spot ID,Track ID,X,Y,Z,T,Frame\nLabel,Spot ID,Track ID,X,Y,Z,T,Frame\n"
        ",,,(micron),(micron),(micron),(sec),\nID9,9,0,1,1,0,0.5,1\nID5,5,0,0.5,1,0,0,0\n"
        "ID6,6,1,3,1.5,0,0,0\nID7,7,1,3,2,0,0.5,1\n"
    ),
    "DeepLabCut": (
        "scorer,s,s,s,s,s,s\nindividuals,a,a,a,b,b,b\nbodyparts,head,head,head,head,head,head\n"
        "coords,x,y,likelihood,x,y,likelihood\n0,0,1,1,3,1,1\n1,1,1,1,3,2,1\n"
    ),
    "LAMMPS, scaled": dump("id xs ys zs vx vy", "2 .75 .5 .5 0 1", "1 .25 .25 .5 1 0"),
    "LAMMPS, unwrapped": dump("id xu yu vx vy", "1 41 1 1 0", "2 3 -18 0 1"),
    "ASE": "2\nProperties=pos:R:3:masses:R:1:momenta:R:3\n1 1 0 2 2 0 0\n3 2 0 4 0 4 0\n",
    "extended XYZ": (
        '2\nLattice="4 0 0 0 4 0 0 0 1" Properties=species:S:1:pos:R:3:velo:R:3\n'
        "A 1 1 0 1 0 0\nA 3 2 0 0 1 0\n"
    ),
}  # fmt: skip


def assert_agents(start):
    found = np.c_[start.position[:, :2] % 4, start.velocity[:, :2]]
    np.testing.assert_allclose(found[np.argsort(found[:, 0])], AGENTS, atol=1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_two_agents_without_a_notice(layout):
    start, report = read(LAYOUTS[layout])
    assert_agents(start)
    assert (report.line[:8], report.notices) == ("2 agents", [])


def test_workbooks_and_gsd():
    book = openpyxl.Workbook()
    for row in [["x", "y", "vx", "vy"], *AGENTS]:
        book.active.append(row)
    book.save("a.xlsx")
    assert_agents(read(path="a.xlsx")[0])
    frame = gsd.hoomd.Frame()
    frame.configuration.box, frame.particles.N = [4, 4, 0, 0, 0, 0], 2
    frame.particles.position = [[1, 1, 0], [-1, -2, 0]]
    frame.particles.velocity = [[1, 0, 0], [0, 1, 0]]
    with gsd.hoomd.open("a.gsd", "w") as file:
        file.append(frame)
    assert_agents(
        read(path="a.gsd", domain=PLANE["domain"] | {"lower": [-2, -2], "upper": [2, 2]})[0]
    )


@pytest.mark.parametrize(
    ("text", "key", "setting"),
    [
        ("x,y,angle\n1,1,0\n3,2,90\n", "angle_unit", "degrees"),
        ("x,y,angle\n100,100,0\n300,200,1.5707963267949\n", "scale", 0.01),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(text, key, setting):
    assert f"initial.{key}" in read(text)[1].notices[0]
    start, report = read(text, **{key: setting})
    assert_agents(start)
    assert not report.notices


def test_columns_frames_and_clocks():
    with pytest.raises(kinpde.InputError, match=r"initial\.columns"):
        read("1 1 1 0\n3 2 0 1\n")
    assert_agents(read(columns=["x", "y", "vx", "vy"])[0])
    assert_agents(read("a,b,vx,vy\n1,1,1,0\n3,2,0,1\n", columns={"a": "x", "b": "y"})[0])
    assert not read(LAYOUTS["frames"], frame=0)[0].position.any()
    with pytest.raises(kinpde.InputError, match=r"initial\.frame"):
        read(frame=7)
    start, report = read("t,id,x,y\n0,a,0,1\n0.001,b,3,1\n1,a,1,1\n1.001,b,3,2\n")
    assert_agents(start)
    assert "own clock" in report.notices[0]


def test_fields_follow_their_coordinates():
    start, _ = read("x,density (1/m),angle\n3.5,1,0\n2.5,5,0\n1.5,9,0\n0.5,2,0\n", domain=LINE)
    assert start.density.tolist() == [2, 9, 5, 1]
    assert (
        "initial.columns"
        in read("x,n,angle\n.5,1,0\n1.5,9,0\n2.5,5,0\n3.5,1,0\n", domain=LINE)[1].notices[0]
    )
    x, y = np.meshgrid([1.0, 3.0], [1.0, 3.0])
    np.savez("a.npz", x=x, y=y, density=x, angle=0 * x)
    assert read(path="a.npz")[0].density.tolist() == [[1, 1], [3, 3]]
    piv = "# x y u v flags mask\n1 3 0 1 0 0\n3 3 0 1 0 0\n1 1 1 0 0 0\n3 1 1 0 0 0\n"
    start, report = read(piv.replace(" ", "\t"))
    assert report.line.startswith("4 cells")
    np.testing.assert_allclose(
        start.heading[0] / abs(start.heading).max(), [[1, 0], [0, 1]], atol=1e-12
    )
    np.savez("a.npz", density=np.ones(4), flux=np.tile([2.0, 0], (4, 1)))
    assert "flux" in read(path="a.npz", domain=LINE)[1].notices[0]


def test_flagged_vectors_are_named_and_can_be_left_out():
    piv = "# x y u v flags mask\n1 3 0 1 1 0\n3 3 0 1 0 0\n1 1 1 0 0 0\n3 1 1 0 0 1\n"
    start, report = read(piv)
    assert start.density.tolist() == [[1, 1], [0, 1]]
    assert report.notices[0].startswith("1 vectors are flagged")
    start, report = read(columns={"flags": "mask"})
    assert start.density[0].tolist() == [1, 0]
    assert "flagged" not in str(report.notices)


@pytest.mark.parametrize("columns, doubted", [("id x y", True), ("id xu yu", False)])
def test_tracks_in_a_tilted_box_are_doubted_unless_unwrapped(columns, doubted):
    text = dump(columns, "1 1 1", "2 3 2").replace(
        "pp pp pp\n0 4\n0 4\n-1 1", "xy xz yz pp pp pp\n0 5 1\n0 4 0\n-1 1 0"
    )
    assert ("tilted" in str(read(text)[1].notices)) == doubted


@pytest.mark.parametrize("cell, doubted", [("", False), ("NaN", False), ("about 1", True)])
def test_a_word_in_a_track_is_a_gap_with_a_notice(cell, doubted):
    start, report = read(f"frame,id,x,y\n0,1,{cell},1\n1,1,1,1\n2,1,1,2\n", frame=1)
    np.testing.assert_allclose(start.velocity, [[0, 1]])
    assert ("line 2: x = 'about 1'" in str(report.notices)) == doubted


def bomb():
    with zipfile.ZipFile(
        buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**28 + 1))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: b"", "empty|no rows"),
        (lambda: bytes(range(256)) * 9, "text"),
        (lambda: "x,y," + "a" * 200_000, "characters"),
        (
            lambda: (
                ",".join(["x", "y", *map("c{}".format, range(5000))]) + "\n" + "1," * 5001 + "1"
            ),
            "columns",
        ),
        (lambda: LAYOUTS["LAMMPS, unwrapped"][:-20], "line"),
        (lambda: bomb()[:999], "truncated"),
        (bomb, "expand"),
        (lambda: "frame,id,x,y\n0,1,1,1\n0,1,2,2\n", "line 3"),
    ],
)
def test_a_bad_file_gets_one_line(content, words):
    with pytest.raises(kinpde.InputError, match=words) as caught:
        read(content())
    assert "\n" not in str(caught.value)


@settings(max_examples=500)
@given(
    st.sampled_from(list(LAYOUTS.values())),
    st.lists(
        st.tuples(
            st.integers(0, 300),
            st.integers(0, 9),
            st.sampled_from(["", *'\n,; "#-.x9\t', "nan", "1e999", "é"]),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_a_damaged_file_is_read_or_refused(text, edits):
    for place, length, new in edits:
        place %= len(text) + 1
        text = text[:place] + new + text[place + length :]
    try:
        with warnings.catch_warnings(action="error"):
            start, report = read(text)
    except kinpde.InputError as error:
        assert "\n" not in str(error)
    else:
        assert report.line
        assert np.isfinite(start.position if hasattr(start, "position") else start.density).all()


def test_names_stay_text_in_a_table():
    write_columns(Path("a.csv"), {"=1+1": np.ones(1), "a,b": np.ones(1)})
    assert Path("a.csv").read_text() == '\'=1+1,"a,b"\n1,1\n'


@pytest.mark.parametrize("arrow", [True, False])
@pytest.mark.parametrize(
    ("separator", "mark", "name"), [(",", ".", "{}"), (";", ",", '"fish {}"'), ("  ", ".", "{}")]
)
def test_a_long_table_keeps_every_bit(arrow, separator, mark, name, monkeypatch):
    if not arrow:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    agents = 4 * np.random.default_rng(0).random((15_000, 4))
    rows = [["spare", "id", "x", "y", "vx", "vy"]]
    rows += [["a", name.format(n), *map(repr, row)] for n, row in enumerate(agents.tolist())]
    lines = [separator.join(row).replace(".", mark) for row in rows]
    start = read("\n".join(lines) + "\n")[0]
    np.testing.assert_array_equal(np.c_[start.position, start.velocity], agents)
    lines[9000] = "#" + lines[9000]
    assert len(read("\n".join(lines) + "\n")[0].position) == len(agents) - 1
