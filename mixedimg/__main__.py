"""Runs the command line as ``python -m mixedimg``."""

import sys

from mixedimg.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
