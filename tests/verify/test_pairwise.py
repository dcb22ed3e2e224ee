"""The drawn problems hold every pair of features, and each oracle can fail."""

import itertools
from functools import partial

import numpy as np
import pytest

from kinpde.core import own_operator
from kinpde.core.coefficient import Coefficient
from kinpde.grid import field
from kinpde.grid.kinetic import elimination, state, transients
from kinpde.grid.transport.plane import PlaneSweeps
from kinpde.models.terms.potential import PotentialTurn
from kinpde.particles.flocks import general_step
from kinpde.particles.state import ParticleState
from kinpde.verify.drawn.features import FACTORS, PLAIN, covering
from kinpde.verify.drawn.oracles import accepts, findings
from kinpde.verify.drawn.problems import Problem
from kinpde.verify.drawn.running import solved
from kinpde.verify.drawn.views import View


def pairs_in(problems):
    return {
        frozenset(p) for features in problems for p in itertools.combinations(features.items(), 2)
    }


def test_the_cover_holds_every_pair_that_can_occur():
    def is_allowed(features):
        return not (features["axes"] == "3" and features["walls"] != "none")

    found = pairs_in(covering(is_allowed, 0))
    levels = [(factor, level) for factor in FACTORS for level in FACTORS[factor]]
    for first, second in itertools.combinations(levels, 2):
        if first[0] != second[0]:
            assert (frozenset([first, second]) in found) == is_allowed(
                PLAIN | dict([first, second])
            )


def test_no_pair_that_a_random_walk_reaches_is_left_out():
    is_allowed = partial(accepts, "kinetic_implicit")
    rng = np.random.default_rng(0)
    walk = [PLAIN | {"oracle": "mirror"}]
    for factor in rng.choice(list(FACTORS), 600).tolist():
        changed = walk[-1] | {factor: str(rng.choice(FACTORS[factor]))}
        if is_allowed(changed):
            walk.append(changed)
    assert pairs_in(walk) - pairs_in(covering(is_allowed, 0)) == set()


def test_a_view_is_undone():
    view = View(mirrored=True, quarters=1, stretch=2.0)
    assert view.point([1.0, 3.0]) == [-6.0, -2.0]
    assert view.formula("{x}, {y}") == "(y/-2.0), (x/-2.0)"


def after(patch, owner, name, spoil):
    """Make a method do `spoil(self)` as well."""
    right = getattr(owner, name)

    def wrong(self, *arguments):
        result = right(self, *arguments)
        spoil(self)
        return result

    patch.setattr(owner, name, wrong)


def leave_the_corners_to_the_inflow(patch):
    after(patch, field.Field, "__init__", lambda self: self._mirror_rules.clear())


def let_operators_push_through_walls(patch):
    patch.setattr(ParticleState, "confine", lambda self, departure: None)


def weaken_formulas(patch):
    right = Coefficient.at

    def wrong(self, *rest):
        is_a_spelled_speed = self.names and self.key == "model.speed"
        return right(self, *rest) * (0.8 if is_a_spelled_speed else 1)

    patch.setattr(Coefficient, "at", wrong)


def shift_the_force(patch):
    right = PotentialTurn.force
    patch.setattr(PotentialTurn, "force", lambda *given: np.roll(right(*given), 1, axis=1))


def slow_the_second_axis(patch):
    def spoil(self):
        self._rates[:, 1] *= 0.99

    after(patch, PlaneSweeps, "__init__", spoil)


def forget_epsilon_in_the_spin(patch):
    right = elimination.Elimination.over
    patch.setattr(
        elimination.Elimination,
        "over",
        lambda self, *times: right(self, *times)._replace(spin=self._law.spin * sum(times[:2])),
    )


def fly_at_the_first_speed(patch):
    patch.setattr(general_step.GeneralStep, "_midpoints", lambda self, step: self._state.planes)


def slow_the_particles(patch):
    right = general_step.GeneralStep._step
    patch.setattr(
        general_step.GeneralStep, "_step", lambda self, dt: right(self, dt)._replace(flight=dt / 2)
    )


def take_long_steps(patch):
    patch.setattr(transients.Transients, "__call__", lambda self, time, dt: np.inf)
    patch.setattr(elimination.Elimination, "first_steps", lambda self, *_: [])


def forget_the_lag(patch):
    right = state.KineticState.snapshot
    patch.setattr(
        state.KineticState,
        "snapshot",
        lambda self: {k: v for k, v in right(self).items() if k != "trust"},
    )


def lose_the_headings_in_a_change(patch):
    def spoil(self):
        self.f[...] = (self.f + self.f.mean(axis=-1, keepdims=True)) / 2

    after(patch, state.KineticState, "adopt", spoil)


def run_an_operator_with_side_effects(patch):
    right = own_operator.OwnOperator.advance

    def wrong(self, state, dt):
        right(self, state, dt)
        state.f[...] = np.roll(state.f, 1, axis=-1) * 1e-4 + state.f * (1 - 1e-4)

    patch.setattr(own_operator.OwnOperator, "advance", wrong)


@pytest.mark.parametrize(
    ("oracle", "fault", "scheme", "features"),
    [
        ("mass", leave_the_corners_to_the_inflow, "kinetic", "x_low=reflect y_low=inflow"),
        ("mass", let_operators_push_through_walls, "particles", "walls=arena operator=active"),
        ("spelling", weaken_formulas, "kinetic", "axes=1"),
        ("mirror", shift_the_force, "kinetic", "axes=1 potential=place"),
        ("rotation", slow_the_second_axis, "kinetic", ""),
        ("rescaling", forget_epsilon_in_the_spin, "kinetic", "axes=1 spin=number"),
        (
            "steady",
            fly_at_the_first_speed,
            "particles",
            "axes=1 rate=zero spin=number speed=place",
        ),
        ("scales", slow_the_particles, "particles", "axes=1 tumble=number x_low=reflect"),
        ("halving", take_long_steps, "kinetic", "spin=number"),
        ("resume", forget_the_lag, "kinetic", "x_low=inflow epsilon=small drive=resume"),
        ("set", lose_the_headings_in_a_change, "kinetic", "axes=1 drive=set"),
        ("idle operator", run_an_operator_with_side_effects, "kinetic", "axes=1 operator=idle"),
    ],
)
def test_an_oracle_catches_a_planted_fault(oracle, fault, scheme, features, monkeypatch):
    levels = dict(word.split("=") for word in features.split())
    drawn = oracle if oracle in FACTORS["oracle"] else "mirror"
    problem = Problem(scheme, PLAIN | levels | {"oracle": drawn}, 1)
    assert max(share for _, share in findings(problem)) <= 1
    fault(monkeypatch)
    assert dict(findings(problem))[oracle] > 1


def test_ranks_that_differ_and_a_negative_density_are_caught():
    problem = Problem("kinetic", PLAIN | {"axes": "1", "oracle": "halving"}, 1)
    outcome = solved(problem)
    outcome.moments[3, 0] = -1e-6
    shares = dict(findings(problem, outcome))
    assert shares["ranks"] > 1
    assert shares["positivity"] > 1


def test_particles_and_the_grid_feel_the_same_crowd_beside_an_inflow():
    features = PLAIN | {"epsilon": "small", "x_low": "door", "oracle": "scales"}
    assert dict(findings(Problem("particles", features, 614)))["scales"] <= 1
