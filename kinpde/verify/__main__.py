"""`python -m kinpde.verify`."""

from kinpde.cli.common import exit_with
from kinpde.cli.verify import main

if __name__ == "__main__":
    exit_with(main)
