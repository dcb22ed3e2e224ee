"""The verification suite passes, and can fail."""

from dataclasses import replace

import numpy as np
import pytest

from kinpde.grid.kinetic import published
from kinpde.grid.transport.plane import PlaneSweeps
from kinpde.models.vicsek import Vicsek
from kinpde.particles.flocks import plain_step
from kinpde.verify.checks import all_checks

# These are left to `kinpde verify --full`, so that the tests keep within ten minutes.
SLOW = (
    "laws.travelling_band",
    "sphere.particles",
    "swarms.convergence",
    "topological.convergence",
    "walls.convergence",
    "walls.behind_a_pillar",
    "sphere.stiff_smooth_waves",
    "laws.stiff_smooth_waves",
    "laws.particles_converge",
    "flocks.convergence",
    "robustness.thousands",
    "macro.closed_arenas",
    "fourier.stiff_and_non_local",
    "pairwise.every_pair",
    "pairwise.thousands",
    "flocks.law_order",
    "flocks.law_order_with_chance",
    "sampling.many_far_groups",
    "sensitivity.other_terms",
)


@pytest.mark.parametrize(
    "check", [c for c in all_checks() if c.name not in SLOW], ids=lambda check: check.name
)
def test_check_passes(check):
    measurements = list(check.measure())
    assert measurements
    assert [found for found in measurements if not found.passed] == []


def flip_a_sign(patch):
    start = PlaneSweeps.__init__
    patch.setattr(
        PlaneSweeps, "__init__", lambda self, state, v, *rest: start(self, state, -v, *rest)
    )


def drop_the_projection(patch):
    start = published.PublishedCollision.__init__
    patch.setattr(published.PublishedCollision, "__init__", lambda *args: start(*args[:-1], False))


def spoil_c2(patch):
    right = Vicsek.coefficients
    patch.setattr(
        Vicsek, "coefficients", lambda self: replace(right(self), c2=1.01 * right(self).c2)
    )


def spoil_the_noise(patch):
    advance = plain_step.AngularNoise.advance
    patch.setattr(
        plain_step.AngularNoise, "advance", lambda self, state, dt: advance(self, state, 1.1 * dt)
    )


@pytest.mark.parametrize(
    ("mutation", "name"),
    [
        (flip_a_sign, "kinetic.riemann"),
        (drop_the_projection, "kinetic.invariant"),
        (spoil_c2, "macro.wave_speeds"),
        (spoil_the_noise, "flocks.free_diffusion"),
    ],
)
def test_a_planted_error_is_caught(mutation, name, monkeypatch, cli):
    assert cli("verify", name).status == 0
    mutation(monkeypatch)
    done = cli("verify", name)
    assert done.status == 1
    assert "FAILED" in done.out
    assert "Error" not in done.out


def test_report_has_order_tables_and_plots(cli, tmp_path):
    assert cli("verify", "vicsek_limit --out report").status == 0
    text = (tmp_path / "report" / "report.md").read_text(encoding="utf-8")
    assert "| λ | error | order |" in text
    assert np.fromfile(tmp_path / "report" / "curvature.vicsek_limit.png", "S4", 1)[0] == b"\x89PNG"


def test_unknown_check_is_refused(cli):
    done = cli("verify", "kinetic.riemman")
    assert done.status == 2
    assert "kinetic.riemann" in done.err
