"""The elementary functions on lanes, and the random streams."""

import numpy as np
import pytest
from scipy import stats

from kinpde.compute.functions import cos_sin, exp, log
from kinpde.compute.jit import kernel
from kinpde.compute.lanes import WIDTH, inverse_sqrt, load, store
from kinpde.compute.streams import Streams, normal_lanes


@kernel
def apply_functions(x, out):
    for i in range(0, len(x), WIDTH):
        cos, sin = cos_sin(load(x, i))
        store(out, (0, i), exp(load(x, i)))
        store(out, (1, i), log(abs(load(x, i))))
        store(out, (2, i), cos)
        store(out, (3, i), sin)
        store(out, (4, i), inverse_sqrt(abs(load(x, i))))


@kernel
def fill_normals(key, out):
    indices = np.arange(out.shape[1]) * 1.0
    for i in range(0, out.shape[1], WIDTH):
        first, second = normal_lanes(key, indices, i)
        store(out, (0, i), first)
        store(out, (1, i), second)


def test_functions_match_numpy():
    x = np.r_[np.linspace(-30, 30, 4000), np.geomspace(1e-300, 1, 4000)]
    found = np.empty((5, len(x)))
    apply_functions(x, found)
    np.testing.assert_allclose(found[:2], [np.exp(x), np.log(abs(x))], rtol=1e-15, atol=1e-16)
    np.testing.assert_allclose(found[2:4], [np.cos(x), np.sin(x)], rtol=0, atol=3e-15)
    np.testing.assert_allclose(found[4], abs(x) ** -0.5, rtol=4e-16)


def normals(seed, use, count=80_000):
    streams, out = Streams(seed), np.empty((2, count))
    fill_normals([streams.key() for _ in range(use)][-1], out)
    return out


def test_normals_are_normal():
    assert stats.kstest(normals(1, 1).ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("seed", "use", "shift"), [(2, 2, 0), (1, 3, 0), (2, 1, 0), (2, 2, 1), (1, 2, 1)]
)
def test_neighbouring_seeds_steps_and_particles_are_independent(seed, use, shift):
    first, second = normals(1, 2), np.roll(normals(seed, use), shift, axis=1)
    for power in (1, 2):
        correlations = np.corrcoef(first**power, second**power)[np.triu_indices(4, 1)]
        assert np.abs(correlations).max() < 4 / np.sqrt(first.shape[1])
