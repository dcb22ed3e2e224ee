"""Where features meet: drawn problems that hold every pair of them, judged without a reference."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from kinpde.errors import InputError, RunError
from kinpde.verify.checks import Measurement, check, small, study
from kinpde.verify.drawn import ranks
from kinpde.verify.drawn.features import at_random, covering
from kinpde.verify.drawn.oracles import Finding, accepts, findings
from kinpde.verify.drawn.problems import Problem
from kinpde.verify.drawn.running import Outcome

# Each scheme, and how often it is drawn among twenty problems.
SCHEMES = {
    "kinetic": 9,
    "macro": 5,
    "particles": 3,
    "macro_path": 1,
    "kinetic_implicit": 1,
    "kinetic_explicit": 1,
    "kinetic_fourier": 0,  # It takes few sides, so it has draws of its own.
}
_TURNS = [scheme for scheme, count in SCHEMES.items() for _ in range(count)]
# A run may rightly stop with these words, where the macroscopic system ceases to hold.
_RIGHT_STOPS = ("ordering threshold", "is not hyperbolic")


def drawn(seeds: range, only: str | None = None) -> list[Problem]:
    """One problem with a handful of features for each seed. The schemes take turns."""
    schemes = [only or _TURNS[seed % len(_TURNS)] for seed in seeds]
    return [
        Problem(scheme, at_random(partial(accepts, scheme), seed), seed)
        for scheme, seed in zip(schemes, seeds, strict=True)
    ]


def all_pairs(scheme: str, most: int | None = None) -> list[Problem]:
    """Problems that hold every pair of features that a scheme accepts, or the first of them."""
    found = itertools.islice(covering(partial(accepts, scheme), 0), most)
    return [Problem(scheme, features, seed) for seed, features in enumerate(found)]


def _judged(problem: Problem, on_ranks: Outcome | str | None) -> list[Finding]:
    try:
        if isinstance(on_ranks, str):
            raise RunError(on_ranks)
        return list(findings(problem, on_ranks))
    except (InputError, RunError) as error:
        is_right = any(words in str(error) for words in _RIGHT_STOPS)
        # Fourier modes ripple below zero where a force has a kink.
        is_right |= problem.scheme == "kinetic_fourier" and "is unphysical" in str(error)
        return [
            Finding("a stop with its cause", 0.0) if is_right else Finding(str(error), math.inf)
        ]


def measure(problems: list[Problem]) -> Iterator[Measurement]:
    """Each failure, and each oracle's largest error over what it allows.

    Without MPI, problems that ask for two ranks are solved on one.
    """
    spread = [problem for problem in problems if problem.has("ranks") and ranks.launcher()]
    outcomes = iter(ranks.solved_on_ranks(spread) if spread else ())
    shares = defaultdict(list)
    for problem in problems:
        for oracle, share in _judged(problem, next(outcomes) if problem in spread else None):
            shares[oracle].append(share)
            if not share <= 1:
                yield small(f"{oracle} in {problem}", share, 1)
    for oracle, found in sorted(shares.items()):
        yield Measurement(f"{oracle}: the worst of {len(found)}", max(found), 0.0, 1.0)


@check
def a_few() -> Iterator[Measurement]:
    yield from measure(drawn(range(24)) + drawn(range(6), "kinetic_fourier"))


@study
def every_pair() -> Iterator[Measurement]:
    yield from measure([problem for scheme in SCHEMES for problem in all_pairs(scheme)])


@study
def thousands() -> Iterator[Measurement]:
    yield from measure(drawn(range(24, 5000)) + drawn(range(6, 200), "kinetic_fourier"))
