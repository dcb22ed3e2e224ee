"""Curved walls on random shapes, pictures, restarts, and what is refused."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from PIL import Image, ImageDraw

import kinpde
from kinpde import Domain, Simulation
from kinpde.verify.drawn.features import PLAIN
from kinpde.verify.drawn.oracles import findings
from kinpde.verify.drawn.problems import Problem
from kinpde.verify.harness import build, observe
from kinpde.verify.walls import disk, square
from tests.helpers import assert_same_results, from_file
from tests.particles.test_swarms import swarm

quiet = pytest.mark.filterwarnings("ignore::kinpde.Notice")
SIDES = ["reflect", "periodic", "diffuse", "outflow"]


def random_walls(rng, rough=True):
    """Corners lie on the faces of 16 cells, or a sliver away, so walls also touch one another."""

    def point():
        return (
            rng.integers(-8, 9, 2) / 8 + rng.choice([0, 0, 1e-13, -1e-7, 0.01, 0.06], 2)
        ).tolist()

    walls = [disk(1.0, centre=(0, 0))] * int(rng.random() < 0.4)
    while len(walls) < 4:
        corner = point()
        sizes = rng.choice([1e-3, 0.125, 0.25, 0.6], 2)
        shape = [
            disk(float(sizes[0]), centre=corner),
            {"shape": "box", "lower": corner, "upper": (corner + sizes).tolist()},
            {"shape": "polygon", "points": [corner, point(), point()]},
        ][rng.integers(3)]
        if "points" not in shape or shapely.Polygon(shape["points"]).area > 1e-4:
            walls.append(
                shape | {"keep": "outside", "kind": str(rng.choice(SIDES[: 1 + 2 * rough : 2]))}
            )
    return walls


@quiet
@pytest.mark.parametrize("seed", range(30))
def test_grids_keep_mass_and_positivity_and_the_even_state(seed):
    rng, solver = np.random.default_rng(seed), "macro" if seed % 3 == 2 else "kinetic"
    sides = [side for side in SIDES if solver == "kinetic" or side != "diffuse"]
    walls, boundary = random_walls(rng, solver == "kinetic"), rng.choice(sides, 2).tolist()
    model = {"epsilon": float(rng.choice([1, 1e-2, 0])), "sigma": float(rng.choice([0.1, 0.5]))}
    case = square(
        model, walls, 16, boundary, density="(x*y > 0)*(1 + x)**3", angle=f"floor(2*y) + {seed}"
    )
    simulation = Simulation(case, solver, {"domain.cells": [16, [16, 23][seed % 2]]})
    unwalled = build(case, solver, {"domain.walls": None, "domain.cells": [16, [16, 23][seed % 2]]})
    assert simulation._solver.max_dt == unwalled.solver.max_dt
    result = simulation.record(3, 0.25)
    area = Domain(**case["domain"]).arena.region.area
    assert 4 * result.open_fraction.mean() == pytest.approx(area, abs=1e-9)
    assert abs(result.diagnostics["mass_balance"]).max() < 1e-11
    assert "outflow" in boundary or abs(result.diagnostics["outflow"]).max() < 1e-12
    assert (np.linalg.norm(result.flux, axis=-1) <= result.density + 1e-9).all()
    assert not result.density[:, result.open_fraction == 0].any()
    if solver == "kinetic":
        speed = [1, "1 + x*y/2"][seed % 2]
        even = {"density": f"1/({speed})", "concentration": 0}
        result = Simulation(
            square({"rate": 0, "speed": speed}, walls, 16, boundary, **even), solver
        ).record(1)
        # Merged cells share one value, so a speed that varies holds it only roughly.
        np.testing.assert_allclose(
            result.density[-1], result.density[0], atol=0.3 * (seed % 2) + 1e-12
        )


def _particles(seed, walls, boundary):
    case = square({"radius": 0.2, "epsilon": 3.0}, walls, 4, boundary, density=1, angle=seed)
    kind = ["vicsek", "ptwa", "discrete", "swarm"][seed % 4]
    if kind == "ptwa":
        case["model"] = {"name": "ptwa", "lam": 1, "alpha": 1, "radius": 0.2}
    if kind == "discrete":  # Each step crosses the box several times.
        case["model"] = {
            "name": "discrete_vicsek",
            "speed": 7,
            "radius": 0.2,
            "noise": 2,
            "leaders": {"count": 3},
        }
    if kind == "swarm":
        case["model"] = {"name": "swarm", "epsilon": 0.25, "propulsion": {"a": 4, "b": 1}}
    solver = {"discrete": "discrete", "swarm": "nanbu"}.get(kind, "particles")
    return Simulation(case, solver, {"solver.particles": 500, "output.particles": True})


@quiet
@pytest.mark.parametrize("seed", range(24))
def test_no_particle_enters_or_crosses_a_wall(seed):
    rng = np.random.default_rng(seed)
    fence = {"shape": "box", "lower": [0.1, -2], "upper": [0.1 + 1e-7, 2], "keep": "outside"}
    walls, boundary = [*random_walls(rng), fence], [SIDES[seed % 2 * 2], str(rng.choice(SIDES[:3]))]
    result = _particles(seed, walls, boundary).record(8, 1)
    assert Domain(**result.case["domain"]).arena.contains(result.position.reshape(-1, 2)).all()
    assert ((result.position[..., 0] > 0.1) == (result.position[0, :, 0] > 0.1)).all()
    assert np.median(abs(np.diff(result.position, axis=0))) > 0.02
    assert abs(result.diagnostics["mass_balance"]).max() < 1e-12


@pytest.mark.parametrize("kind", ["reflect", "diffuse"])
def test_free_particles_stay_even_beside_any_wall(kind):
    walls = [
        {
            "shape": "polygon",
            "points": [[-2, -2], [0.3, 0], [-0.5, 0.9]],
            "keep": "outside",
            "kind": kind,
        }
    ]
    case = square({"rate": 0, "sigma": 0}, walls, 5, "periodic", concentration=0)
    result = Simulation(case, "particles", {"solver.particles": 100_000}).record(4)
    assert (abs(result.density[-1] - result.open_fraction) < 4 * np.sqrt(25 / 100_000)).all()


@pytest.mark.parametrize("axes", [1, 2])
def test_diffuse_sides_act_alike_on_particles_and_on_f(axes):
    case = square({"rate": 0}, None, 1, density=1, angle=0.7)
    case["domain"] = {"lower": [0] * axes, "upper": [2] * axes, "boundary": ["diffuse"] * axes}
    kinetic = Simulation(case, "kinetic", {"domain.cells": [64] * axes}).record(2)
    particles = Simulation(
        case, "particles", {"domain.cells": [4] * axes, "solver.particles": 200_000}
    ).record(2)
    assert abs(kinetic.diagnostics["mass"][-1] / 2**axes - 1) < 1e-13
    assert (
        kinpde.post.compare([kinetic, particles]).l1["particles"][-1]
        < 2 * (4**axes / 200_000) ** 0.5
    )


@pytest.mark.parametrize("value", ["x**2 + y**2 - 0.64", "hypot(x, y) < 0.8"])
def test_a_formula_gives_the_true_outline(value):
    found, exact = (
        Domain(**square({}, [wall], 32)["domain"]).open_fraction()
        for wall in (
            {"shape": "formula", "value": value, "keep": "inside"},
            disk(0.8, centre=(0, 0)),
        )
    )
    np.testing.assert_allclose(found, exact, atol=1e-4)


def _picture(light, dark, mode):
    picture = Image.new(mode, (300, 200), light)
    ImageDraw.Draw(picture).ellipse((30, 20, 119, 79), dark)  # top left
    return picture


def _turned():
    picture = _picture(255, 0, "L").rotate(90, expand=True)
    exif = picture.getexif()
    exif[0x0112] = 6
    return picture, {"exif": exif}


@pytest.mark.parametrize(
    ("name", "picture", "options"),
    [
        ("grey.png", _picture(255, 0, "L"), {}),
        ("bits.bmp", _picture(1, 0, "1"), {}),
        ("colour.png", _picture("khaki", "red", "RGB"), {}),
        ("palette.gif", _picture("white", "blue", "RGB"), {}),
        ("clear_floor.png", _picture((0, 0, 0, 0), "black", "RGBA"), {}),
        ("clear_walls.png", _picture("white", (255, 255, 255, 0), "RGBA"), {}),
        ("deep.png", Image.fromarray(np.uint16(_picture(200, 40, "L")) * 257), {}),
        ("photo.jpg", _picture("white", "black", "RGB"), {"quality": 50}),
        ("turned.jpg", *_turned()),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_pictures_give_the_same_arena_the_right_way_up(name, picture, options):
    picture.save(name, **options)
    found, exact = (
        Domain(**square({}, [wall], 10)["domain"]).open_fraction()
        for wall in ({"shape": "image", "path": name}, disk(0.3, "outside", (-0.5, 0.5)))
    )
    np.testing.assert_allclose(found, exact, atol=0.025)


def test_a_changed_picture_is_a_changed_setting_and_a_lost_one_still_plots():
    _picture(255, 0, "L").save("arena.png")
    case = square({}, [{"shape": "image", "path": "arena.png"}], 16, angle=0) | {
        "time": {"end": 0.1}
    }
    (result,) = kinpde.run(case, "kinetic").values()
    _picture(0, 255, "L").save("arena.png")
    with pytest.raises(kinpde.InputError, match="wall_pictures"):
        kinpde.run(case, "kinetic")
    Path("arena.png").unlink()
    assert kinpde.post.plot(result).axes
    assert "open_fraction" in kinpde.post.export(result, "csv")[0].read_text()


@quiet
def test_restarts_across_levels_keep_the_mass_and_resuming_keeps_the_bits():
    case = square({"radius": 0.2}, [disk(0.8)], 16, density="2 + x", angle=1)
    case |= {"time": {"end": 0.4, "save_every": 0.2}, "output": {"f": True, "particles": True}}
    solvers = ["kinetic", "macro", "particles"]
    results = kinpde.run(case, solvers, out="whole")
    kinpde.run(case, solvers, {"time.end": 0.2}, out="parts")
    for name, result in kinpde.run(case, solvers, out="parts", resume=True).items():
        assert_same_results(result.path, results[name].path)
        assert result.diagnostics["mass"][-1] == pytest.approx(2.03 * np.pi * 0.64, rel=1e-3)
        for target in solvers:
            for cells in (16, 32):
                found = observe(
                    build(case, target, from_file(result.path) | {"domain.cells": [cells] * 2})
                )
                assert found["mass"] == pytest.approx(result.diagnostics["mass"][-1], rel=1e-9)


@pytest.mark.parametrize(
    ("walls", "words"),
    [
        ([disk(3, "outside")], "domain.walls.0: with this disk, no room"),
        ([disk(0.2), disk(0.2, centre=(0.6, 0.6))], "domain.walls.1"),
        (
            [{"shape": "polygon", "keep": "inside", "points": [[0, 0], [1, 1], [1, 0], [0, 1]]}],
            "walls.0: the polygon crosses itself.*0.5, 0.5",
        ),
        ([{"shape": "image", "path": "nothing.png"}], "nothing.png.*cannot be read"),
        ([{"shape": "image", "path": __file__}], "cannot be read as a picture"),
        ([{"shape": "disc"}], "Did you mean 'disk'"),
        ([{"shape": "formula", "value": "sqrt(x)", "keep": "inside"}], "is nan at x ="),
    ],
)
def test_refusals(walls, words):
    with pytest.raises(kinpde.InputError, match=words):
        Simulation(square({}, walls, 8, angle=0), "kinetic")


@pytest.mark.parametrize("solver", ["kinetic", "particles", "nanbu"])
def test_particles_inside_a_wall_are_refused_with_their_rows(solver):
    case = square({"radius": 0.1}, [disk(0.5, "outside")], 8)
    case["model"] = swarm(2, {})["model"] if solver == "nanbu" else case["model"]
    given = {"position": [[0.9, 0], [0, 0], [0.8, 0], [0.1, 0]], "angle": [0] * 4}
    with pytest.raises(kinpde.InputError, match="rows 1, 3 "):
        Simulation(case, solver, initial=lambda x, y: given)


@pytest.mark.parametrize(("keep", "what"), [("outside", "wall"), ("inside", "gap")])
def test_thin_things_get_a_notice(keep, what):
    wall = {"shape": "box", "lower": [-0.5, 0.01], "upper": [0.5, 0.05], "keep": keep}
    with pytest.warns(kinpde.Notice, match=f"a {what} near .* is thinner than a cell"):
        Simulation(square({"rate": 0}, [wall], 16, concentration=0), "kinetic").run(0.1)
    Simulation(square({"rate": 0}, [wall], 64, concentration=0), "kinetic").run(0.1)


def test_mass_that_is_trapped_at_a_wall_gets_a_notice():
    changes = {"model.sigma": 0.3, "time.end": 6, "solver.flux": "hlle"}
    with pytest.warns(kinpde.Notice) as notices:
        Simulation("two_rooms", "macro", changes).run()
    assert any("piled up" in str(notice.message) for notice in notices)


def shifted_arena(x, y):
    walls = [{"shape": "disk", "keep": "outside", "centre": [x + 2.03, y + 4], "radius": 1}]
    box = {"lower": [x, y], "upper": [x + 4, y + 4], "cells": [20, 20], "walls": walls}
    return {
        "model": {"name": "vicsek", "sigma": 0.3, "radius": 0.3},
        "domain": box | {"boundary": ["periodic", "reflect"]},
        "initial": {"kind": "uniform", "angle": 0.3},
    }


@pytest.mark.parametrize("solver", ["kinetic", "macro", "particles"])
def test_walls_in_map_coordinates(solver):
    near, far = (kinpde.Simulation(shifted_arena(*at), solver) for at in ((0, 0), (5e5, 5e6)))
    for run in (near, far):
        run.run(0.5)
    assert abs(far.density - near.density).mean() < (1e-2 if solver == "particles" else 1e-7)


def test_walls_that_round_off_would_blur_are_refused():
    with pytest.raises(kinpde.InputError, match="far from the origin"):
        kinpde.Simulation(shifted_arena(0, 1e12), "kinetic")


def test_the_push_from_the_walls_is_mirrored_with_them():
    features = {"potential": "walls", "x_low": "absorb", "y_low": "door", "y_high": "reflect"}
    problem = Problem("kinetic", PLAIN | features | {"walls": "rough", "oracle": "mirror"}, 2366)
    assert dict(findings(problem))["mirror"] <= 1
