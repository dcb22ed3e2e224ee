"""`python -m kinpde.sweep`."""

from kinpde.cli.common import exit_with
from kinpde.cli.sweep import main

if __name__ == "__main__":
    exit_with(main)
