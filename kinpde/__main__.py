"""`kinpde VERB ...`, the same as `python -m kinpde.VERB ...`."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from kinpde import __version__
from kinpde.cli.common import exit_with

_VERBS = (
    "case",
    "sweep",
    "converge",
    "stability",
    "equilibria",
    "coefficients",
    "post",
    "verify",
    "warm",
    "rl",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Hand the arguments to a verb's own command."""
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser(prog="kinpde", epilog="See kinpde VERB --help.")
    parser.add_argument("--version", action="version", version=f"kinpde {__version__}")
    parser.add_argument("verb", choices=_VERBS)
    verb = parser.parse_args(arguments[:1]).verb
    return import_module(f"kinpde.cli.{verb}").main(arguments[1:])


def script() -> None:
    """The installed command."""
    exit_with(main)


if __name__ == "__main__":
    exit_with(main)
