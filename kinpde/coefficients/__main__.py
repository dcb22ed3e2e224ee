"""`python -m kinpde.coefficients`."""

from kinpde.cli.coefficients import main
from kinpde.cli.common import exit_with

if __name__ == "__main__":
    exit_with(main)
