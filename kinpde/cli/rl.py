"""Learn to steer the leaders, and judge the policy on fresh seeds against the fixed rule."""

import argparse
from collections.abc import Sequence

from kinpde.cli.common import execute, positive_count, print_table
from kinpde.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """The command."""
    parser = argparse.ArgumentParser(prog="kinpde rl", description=__doc__)
    add = parser.add_argument
    add("--generations", type=positive_count, default=8)
    add("--population", type=positive_count, default=16, help="candidates in a generation")
    add("--episodes", type=positive_count, default=8, help="for each candidate")
    add("--seeds", type=positive_count, default=100, help="fresh episodes for judging")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change leader_follower")
    return execute(parser, _command, arguments)


def _command(args: argparse.Namespace) -> None:
    import numpy as np

    from kinpde.case.settings import parse_assignments
    from kinpde.sweep.summary import estimate

    try:
        from kinpde.rl import search
    except ImportError as error:
        raise InputError(str(error)) from None
    environment = search.LeaderEnv(set=parse_assignments(args.set))
    gains = search.search(environment, args.generations, args.population, args.episodes, seed=0)
    fixed, learned = (
        search.returns(environment, g, range(args.seeds)) for g in (search.FIXED_RULE, gains)
    )
    found = estimate(np.array([fixed, learned, learned - fixed]))
    print(f"gains: {gains[0]:.2f} toward the swarm, {gains[1]:.2f} toward the leaders")
    names = ("fixed rule", "learned", "difference, seed by seed")
    rows = [
        (name, f"{m:.3f} ± {ci:.3f}")
        for name, m, ci in zip(names, found.mean, found.ci, strict=True)
    ]
    print_table(["policy", f"mean polarisation, 95% interval over {args.seeds} seeds"], rows)
