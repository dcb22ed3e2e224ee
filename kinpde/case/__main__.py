"""`python -m kinpde.case`."""

from kinpde.cli.case import main
from kinpde.cli.common import exit_with

if __name__ == "__main__":
    exit_with(main)
