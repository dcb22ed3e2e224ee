"""The banded Galerkin solve against a dense solve of the paper's system (4.6)."""

import tracemalloc
from argparse import Namespace

import numpy as np
from scipy import special

from benchmarks.timing import report, seconds
from kinpde.coefficients import ptwa
from kinpde.coefficients.ptwa_gci import solve


def dense_system(m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """(4.6) at λ = α = 1 for all (2m + 1)(n + 1) coefficients, with ⟨ψ⟩ = 0 added."""
    j, lower = np.arange(-m, m + 1), np.diag(np.sqrt(np.arange(1.0, n + 1)), -1)
    shift = np.eye(2 * m + 1, k=-1) - np.eye(2 * m + 1, k=1)
    matrix = 1j * np.kron(np.diag(j), (lower + lower.T).T) + 0.25j * np.kron(
        shift, (lower - lower.T).T
    )
    matrix -= np.kron(np.eye(2 * m + 1), np.diag(np.arange(n + 1.0)))
    first = np.eye(n + 1)[0]
    mean = np.kron(special.iv(j, 0.5), first)
    source = 0.5j * (special.iv(j - 1, 0.5) - special.iv(j + 1, 0.5)) / np.sqrt(special.i0(1.0))
    return matrix + np.outer(mean, mean), np.kron(source, first)


def run(options: Namespace) -> None:
    matrix, source = dense_system(30, 61)
    assert np.isclose(-np.vdot(source, np.linalg.solve(matrix, source)).real, ptwa(1, 1).psi_sin)
    works = (
        lambda: np.linalg.solve(matrix, source),
        lambda: solve(1, 1, 30, 61),
        lambda: solve(1, 1, 30, 619),
    )
    dense, banded, large = seconds(*works, rounds=3)
    report("m = 30, n = 61, assembled and solved", 1e3 * banded, "ms")
    report("  faster than the dense solve", dense / banded, "×", at_least=50)
    report("  cost per unknown at ten times n", large / banded / 10, "×")
    for m, n in ((30, 61), (120, 244)):
        tracemalloc.start()
        solve(1, 1, m, n)
        band = 8 * (3 * m + 7) * (m + 1) * (n + 1)
        report(
            f"peak memory at m = {m}, n = {n}", tracemalloc.get_traced_memory()[1] / band, "bands"
        )
        tracemalloc.stop()
