"""Run the command as `python -m facetflow`."""

import sys

from facetflow.cli import script

if __name__ == "__main__":
    sys.exit(script())
