"""Growth rates and error estimates, far from the shipped cases."""

import numpy as np
import pytest

import kinpde
from kinpde.analysis.convergence import Study
from kinpde.case.plan import load_case
from tests.helpers import ALIGNED, PEAKED, line


@pytest.mark.parametrize(
    "model, words",
    [
        ({"name": "ptwa", "lam": 0.2, "alpha": 0.07}, "solver.n_hermite"),
        ({"name": "vicsek", "sigma": 5e-4}, "too sharp"),
        ({"name": "vicsek", "sigma": 0, "tumble": 0.3}, "too sharp"),
    ],
)
def test_no_growth_rate_comes_from_a_truncation(model, words):
    with pytest.raises(kinpde.InputError, match=words):
        kinpde.stability({"model": model, "initial": ALIGNED}, k=[[0, 0]])


def test_more_hermite_modes_give_the_neutral_rate():
    case = {"model": {"name": "ptwa", "lam": 0.2, "alpha": 0.07}, "initial": ALIGNED}
    assert abs(kinpde.stability(case, set={"solver.n_hermite": 24}, k=[[0, 0]]).growth[0]) < 1e-6


def test_a_frozen_density_gives_no_estimate(cli):
    done = cli("converge", "cucker_smale_homogeneous --solver mean_field_grid")
    assert (done.status, "does not change" in done.err) == (2, True)


def test_default_waves_follow_the_units():
    def growth(speed, rate):
        model = {"sigma": 0.3 * rate, "rate": f"{rate}*flux", "speed": speed}
        case = line(model, ALIGNED | {"density": 0.7})
        return kinpde.stability(case).growth.real / rate

    assert growth(1, 1).max() > 1e-3
    for units in ((100, 1), (0.01, 1), (1, 50)):
        np.testing.assert_allclose(growth(*units), growth(1, 1), atol=1e-7)


def test_no_error_is_estimated_from_a_field_of_zeros():
    nematic = {"model": {"name": "vicsek", "sigma": 0.2, "symmetry": "nematic"}, "initial": PEAKED}
    gone = {"shape": "gaussian", "mean": [50], "spread": 1}
    groups = [{"position": gone | {"mean": [2]}, "velocity": gone}]
    swarm = line({"name": "swarm"}, {"kind": "mixture", "groups": groups}, boundary="unbounded")
    for case, solver, words in ((nematic, "kinetic", "flux is zero"), (swarm, "nanbu", "has left")):
        run, _ = load_case(case | {"time": {"end": 1}}).single_run(solver, {})
        with pytest.raises(kinpde.InputError, match=words):
            Study(run)


def test_default_waves_reach_the_fastest_growth():
    case = line({"sigma": 0.05, "rate": "flux"}, ALIGNED | {"density": 0.45})
    waves = np.outer(np.linspace(0.2, 10, 50), [1, 0])
    fastest = kinpde.stability(case, k=waves).growth.real.max()
    assert kinpde.stability(case).growth.real.max() == pytest.approx(fastest, rel=0.01)
