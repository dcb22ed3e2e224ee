"""`python -m kinpde.post`."""

from kinpde.cli.common import exit_with
from kinpde.cli.post import main

if __name__ == "__main__":
    exit_with(main)
