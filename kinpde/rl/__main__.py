"""`python -m kinpde.rl`."""

from kinpde.cli.common import exit_with
from kinpde.cli.rl import main

if __name__ == "__main__":
    exit_with(main)
